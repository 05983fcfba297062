#!/bin/bash
# Clients count through I/O threads, while the server forks to save.
set -e
redis-server --bind 127.0.0.1 --io-threads 2 --io-threads-do-reads yes --appendonly yes &
server=$!
until redis-cli ping 2>/dev/null; do kill -0 $server && sleep 0.2; done
redis-benchmark -q -n 16000 -P 16 -c 20 incr n &
redis-cli bgsave
wait $!
total=$(redis-cli get n)
redis-cli flushall async
redis-cli shutdown
wait $server
((total >= 16000)) && echo result=counted
