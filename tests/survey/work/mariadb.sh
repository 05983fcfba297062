#!/bin/bash
# Eight clients update the same InnoDB rows.
set -e
mkdir data
mariadbd --no-defaults --user=root --datadir="$PWD/data" --socket="$PWD/socket" --skip-networking \
    --skip-grant-tables --innodb-flush-log-at-trx-commit=0 --innodb-log-file-size=8M &
server=$!
sql() { mariadb --no-defaults --socket="$PWD/socket" -N "$@"; }
until sql -e 'create database d' 2>/dev/null; do kill -0 $server && sleep 0.5; done
sql d -e 'create table t (id int primary key, n int); insert into t select seq, 0 from seq_0_to_3'
clients=()
for _ in {1..8}; do
    seq 1000 | awk '{ print "update t set n = n + 1 where id = " $1 % 4 ";" }' | sql d &
    clients+=($!)
done
wait "${clients[@]}"
total=$(sql d -e 'select sum(n) from t')
sql -e shutdown
wait $server
((total == 8000)) && echo "result=$total"
