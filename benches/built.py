"""Builds the baselines and the microbenchmarks, each when it is first wanted."""

import functools
import shlex
from pathlib import Path

from rounds import shell

ROOT = Path(__file__).resolve().parent.parent
C = "cc -O2 -g -Wall -Wextra -Werror -pthread -D_GNU_SOURCE= -Iinclude -Itests/c"
CXX = "c++ -std=c++20 -O2 -g -Wall -Wextra -Werror -pthread -Iinclude"
PRELOAD = "-fPIC -fno-plt -shared"
LINK = '-L"$lib" -Wl,-rpath,"$lib" -lparkline'
LIBRARIES = "benches/yardstick/libraries"

RECIPES = {
    "plain.so": f"{C} {PRELOAD} benches/baselines/plain.c",
    "nsync.so": f"{C} {PRELOAD} benches/baselines/nsync.c -lnsync",
    "yardstick": f"{C} benches/yardstick/workloads.c",
    "library-nsync.so": f"{C} {PRELOAD} {LIBRARIES}/nsync.c -lnsync",
    "library-Abseil.so": f"{CXX} {PRELOAD} -DNDEBUG {LIBRARIES}/abseil.cc -labsl_synchronization",
    "library-parking_lot.so": f'cargo build -q --release --manifest-path {LIBRARIES}/parking_lot/Cargo.toml'
                           ' --target-dir "$out.d"; cp "$out.d/release/libpeer_parking_lot.so" "$out"; :',
    "posix": f"{C} benches/micro/posix.c",
    "posix-renamed": f"{C} -include parkline_posix.h benches/micro/posix.c {LINK}",
    "cxx": f"{CXX} -DLIBRARY=std benches/micro/cxx.cc",
    "cxx-renamed": f"{CXX} -DLIBRARY=parkline -include parkline.hpp benches/micro/cxx.cc {LINK}",
    "processes": f"{C} benches/micro/processes.c {LINK}",
    "rcu": f"{C} benches/micro/rcu.c {LINK} -lurcu-memb -lurcu-common",
}


@functools.cache
def build(libraries: Path, name: str) -> str:
    """The path of that file, in a folder among parkline's libraries."""
    output = libraries / "benches" / name
    output.parent.mkdir(exist_ok=True)
    root, lib, out = (shlex.quote(str(path)) for path in (ROOT, libraries, output))
    shell(f'cd {root}; lib={lib} out={out}; {RECIPES[name]} -o "$out"')
    return str(output)
