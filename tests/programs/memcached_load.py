"""Starts memcached on loopback, loads it, and checks every answer. Usage: memcached_load.py BATCHES"""

import getpass
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

CLIENTS, BATCH = 8, 100


def connect(port):
    for _ in range(600):
        try:
            return socket.create_connection(("127.0.0.1", port), timeout=60)
        except ConnectionRefusedError:
            time.sleep(0.01)
    sys.exit("memcached did not start")


def expect(connection, request, reply):
    connection.sendall(request)
    received = b""
    while len(received) < len(reply) and (more := connection.recv(len(reply) - len(received))):
        received += more
    assert received == reply, received[:200]


def client(port, name, batches):
    keys = [b"c%d-%d" % (name, i) for i in range(BATCH)]
    request = b"".join(b"set %s 0 0 %d noreply\r\n%s\r\nincr total 1 noreply\r\nget %s\r\n"
                       % (key, len(key), key, key) for key in keys)
    reply = b"".join(b"VALUE %s 0 %d\r\n%s\r\nEND\r\n" % (key, len(key), key) for key in keys)
    with connect(port) as connection:
        for _ in range(batches):
            expect(connection, request, reply)


def main():
    batches = int(sys.argv[1])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = subprocess.Popen(["memcached", "-l", "127.0.0.1", "-p", str(port), "-U", "0",
                               "-t", "4", "-u", getpass.getuser()])
    try:
        with connect(port) as connection, ThreadPoolExecutor(CLIENTS) as pool:
            expect(connection, b"set total 0 0 1\r\n0\r\n", b"STORED\r\n")
            list(pool.map(lambda name: client(port, name, batches), range(CLIENTS)))
            expect(connection, b"incr total 0\r\n", b"%d\r\n" % (CLIENTS * BATCH * batches))
    finally:
        server.kill()
        server.wait()


if __name__ == "__main__":
    main()
