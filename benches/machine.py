"""Says which machine a table of figures comes from."""

import os
import platform
import re
import subprocess


def cores() -> int:
    return len(os.sched_getaffinity(0))


def processor() -> str:
    """A virtual machine's model name can be vague, so the family and model numbers follow it."""
    listing = subprocess.check_output(["lscpu"], env={**os.environ, "LC_ALL": "C"}, text=True)
    fields = dict(re.findall(r"^\s*([^:\n]+): +(.+)$", listing, re.MULTILINE))
    name = fields.get("Model name", platform.machine())
    if "CPU family" in fields and "Model" in fields:
        return f"{name} (family {fields['CPU family']}, model {fields['Model']})"
    return str(name)


def describe() -> str:
    libc = os.confstr("CS_GNU_LIBC_VERSION")
    return f"{processor()}, {cores()} logical cores, Linux {platform.release()}, {libc}"


if __name__ == "__main__":
    print(describe())
