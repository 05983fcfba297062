"""Boots the firmware of a four-processor guest, and pauses and resets it while it runs."""

import json
import subprocess
import time
from pathlib import Path

log = Path("firmware.log")
options = "-accel tcg,thread=multi -smp 4 -nodefaults -display none -nic none -qmp stdio"
console = f"-debugcon file:{log} -global isa-debugcon.iobase=0x402"
command = ["qemu-system-x86_64", *options.split(), *console.split()]
with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as qemu:

    def ask(name):
        print(json.dumps({"execute": name}), file=qemu.stdin, flush=True)
        while "return" not in (answer := json.loads(qemu.stdout.readline())):
            assert "error" not in answer, answer

    ask("qmp_capabilities")
    for boots in range(1, 4):
        while log.read_text().count("No bootable device") < boots:
            ask("stop")
            ask("cont")
            time.sleep(0.05)
        ask("system_reset")
    ask("quit")
assert qemu.returncode == 0 and "Found 4 cpu(s)" in log.read_text()
print("result=booted")
