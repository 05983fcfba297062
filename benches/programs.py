"""The real programs. Each joins a list for what it does, and stays whatever its result."""

import shlex
from pathlib import Path

import machine
from rounds import program
from servers import MARIADB, MEILISEARCH, VARNISH

HERE = Path(__file__).resolve().parent
SCRIPTS = shlex.quote(str(HERE / "scripts"))
HELPERS = shlex.quote(str(HERE.parent / "tests/programs"))
PYTHON = "/usr/bin/python3"
CXX = "c++ -std=c++20 -O2 -Wall -Wextra -Werror -pthread -fPIC -o program"
NUMBERS = "seq 1 1500000 >numbers"
TREE = "for part in $(seq 200); do mkdir -p tree/$part; seq 1 6000 | split -l 60 - tree/$part/; done"
WICKED = "kccachetest wicked -th 4 25000"

LOCK_BOUND = [
    program("sysbench-mutex", "8 threads on 1 lock", "sysbench",
            "sysbench mutex --threads=8 --mutex-num=1 --mutex-locks=500000 --mutex-loops=0 run"),
    program("sysbench-threads", "16 threads yield as they hold a lock", "sysbench",
            "sysbench threads --threads=16 --events=200 --time=0 run"),
    program("python-processes", "multiprocessing's queues", "python3",
            f"{PYTHON} {HELPERS}/pipeline.py 7000"),
    program("python-pool", "small jobs for 4 threads", "python3", f"{PYTHON} {SCRIPTS}/thread_pool.py 7000"),
    program("python-numpy", "4 threads call numpy", "python3-numpy",
            f"{PYTHON} {SCRIPTS}/numpy_threads.py 20000"),
    program("perl-queue", "Thread::Queue, 5 threads", "perl", f"perl {SCRIPTS}/thread_queue.pl 15000"),
    program("ruby-queue", "SizedQueue, 8 threads", "ruby", f"ruby {SCRIPTS}/queues.rb 20000"),
    program("kyoto", "Kyoto Cabinet's cache, 4 threads", "kyotocabinet-utils",
            "kccachetest order -th 4 70000"),
    program("cache_bench", "RocksDB's cache in one shard, 8 threads", "rocksdb-tools",
            "cache_bench -threads=8 -num_shard_bits=0 -cache_size=16777216 -value_bytes=1024"
            " -ops_per_thread=40000"),
    program("db_bench", "RocksDB's writes with no log, 8 threads", "rocksdb-tools",
            "db_bench --db=db --benchmarks=fillrandom --threads=8 --num=7000 --disable_wal=1"
            " --enable_write_thread_adaptive_yield=0 --compression_type=none"),
    program("mksquashfs", "5,000 small files", "squashfs-tools",
            "mksquashfs tree image -noappend -quiet -no-progress -comp lz4",
            "mkdir tree; seq 1 150000 | split -l 30 -a 4 - tree/"),
    program("jvm-queue", "ArrayBlockingQueue, 8 threads", "default-jdk-headless",
            "java -cp . Handoff 15000", f"javac -d . {SCRIPTS}/Handoff.java"),
]

OWN_FUTEXES = [
    program("polars-small", "Polars (Rust), small queries", "polars(PyPI)",
            f"python3 {SCRIPTS}/polars_queries.py 1000 1000"),
    program("gstreamer", "GStreamer (GLib), two short queues", "gstreamer1.0-tools",
            "gst-launch-1.0 -q fakesrc num-buffers=20000 ! queue max-size-buffers=2"
            " ! queue max-size-buffers=2 ! fakesink"),
    program("grpc", "gRPC (Abseil), calls from Python", "grpcio(PyPI)",
            f"python3 {SCRIPTS}/grpc_calls.py 1200"),
    MEILISEARCH,
    program("rust-channels", "a driver of std's channels", "", "./program 10000",
            f"rustc -O -o program {SCRIPTS}/channels.rs"),
    program("qt-pool", "a driver of Qt's thread pool", "qt6-base-dev", "./program 8000",
            f"{CXX} {SCRIPTS}/qt_pool.cc $(pkg-config --cflags --libs Qt6Core)"),
    program("cxx-barrier", "a driver of C++20's barrier", "", "./program 20000",
            f"{CXX} {SCRIPTS}/barrier_steps.cc"),
]

OTHERS = [
    program("kyoto-wicked", "Kyoto Cabinet's random calls, 4 threads", "kyotocabinet-utils", WICKED),
    # The shell counts only the children that it waits for, so their CPU time is left out.
    program("kyoto-crowded", "the same, with a computing process on each core", "kyotocabinet-utils",
            f"sh -c 'for _ in $(seq {machine.cores()}); do while :; do :; done & done; {WICKED}'"),
    program("sysbench-mutexes", "8 threads on 4,096 locks", "sysbench",
            "sysbench mutex --threads=8 --mutex-locks=20000 run"),
    program("mbuffer", "blocks of 512 bytes", "mbuffer",
            "sh -c 'mbuffer -q -s 512 -b 16 -i numbers >/dev/null'", "seq 1 500000 >numbers"),
    program("memcached", "8 clients in Python", "python3 memcached",
            f"{PYTHON} {HELPERS}/memcached_load.py 70"),
    MARIADB,
    VARNISH,
    program("node-workers", "messages to 4 workers", "nodejs", f"node {SCRIPTS}/workers.js 3000"),
    program("ffmpeg", "small H.264 frames, 8 threads", "ffmpeg",
            "ffmpeg -v error -threads 8 -thread_type frame -i clip.mp4 -f null -",
            "ffmpeg -v error -f lavfi -i testsrc=size=320x240:duration=60 -pix_fmt yuv420p"
            " -c:v libx264 -preset ultrafast clip.mp4"),
    program("gstreamer-video", "scaling video frames", "gstreamer1.0-tools gstreamer1.0-plugins-base",
            "gst-launch-1.0 -q videotestsrc num-buffers=200 ! video/x-raw,width=640,height=480 ! queue"
            " ! videoscale ! video/x-raw,width=320,height=200 ! queue ! fakesink"),
    program("polars-large", "large queries", "polars(PyPI)",
            f"python3 {SCRIPTS}/polars_queries.py 4000000 8"),
    program("pigz", "4 threads that seldom wait", "pigz", "pigz -p 4 -k -f numbers", NUMBERS),
    program("ripgrep", "a search of 20,000 files", "ripgrep", "rg -c 77 tree", TREE),
    program("fd", "a list of them", "fd-find", "fdfind . tree", TREE),
    program("ruff", "a check of Python's library", "ruff(PyPI) python3",
            "ruff check -n -q --exit-zero library", "cp -rL /usr/lib/python3.* library"),
    program("short-programs", "a script that starts 30", "", f"sh -c '{'/bin/true; ' * 30}:'"),
]
