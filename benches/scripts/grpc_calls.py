"""Calls a gRPC server in the same process, over a Unix socket: grpc_calls.py CALLS"""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc  # type: ignore[import-not-found, import-untyped, unused-ignore]

methods = {"Echo": grpc.unary_unary_rpc_method_handler(lambda request, _: request)}
server = grpc.server(ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("Test", methods)])
server.add_insecure_port("unix:socket")
server.start()
with grpc.insecure_channel("unix:socket") as channel:
    echo = channel.unary_unary("/Test/Echo")
    wrong = sum(echo(b"%d" % call) != b"%d" % call for call in range(int(sys.argv[1])))
server.stop(None).wait()
sys.exit(wrong != 0)
