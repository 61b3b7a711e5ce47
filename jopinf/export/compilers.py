"""An FMU's shared libraries: for three systems with Zig, or for this one with its own compiler."""

import importlib.util
import os
import pathlib
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from jopinf.errors import require

FLAGS = ("-std=c99", "-O2", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")
ZIG = (sys.executable, "-m", "ziglang")
PLACES = {"linux": "linux64/{}.so", "win32": "win64/{}.dll", "darwin": "darwin64/{}.dylib"}
PAGE = 14  # the slices of a universal binary begin at multiples of 2 to this power
# All that an FMU takes from Windows. Zig would spend two minutes on building MinGW's runtime.
IMPORTS = {
    "ucrtbase": "calloc ceil fabs floor fmax fmin free log malloc memcpy memmove memset pow sqrt "
    "strcmp strlen",
    "ntdll": "___chkstk_ms==__chkstk",
}


def has_zig() -> bool:
    return importlib.util.find_spec("ziglang") is not None


def own_compiler() -> list[str]:
    """The command in `CC`, or else the first usual one on the path; empty if there is none."""
    commands = [shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), [])


def binaries(sources: dict[str, bytes], main: str, name: str) -> dict[str, bytes]:
    """Each library by its place in the FMU's folder of binaries."""
    compiling = [*FLAGS, f"../{main}"]
    with tempfile.TemporaryDirectory() as root, ThreadPoolExecutor(os.cpu_count()) as pool:
        for file, code in sources.items():
            pathlib.Path(root, file).write_bytes(code)

        def build(system: str, target: str | None) -> bytes:
            folder = pathlib.Path(tempfile.mkdtemp(dir=root))
            library = pathlib.Path(PLACES[system].format(name)).name
            for command in _commands(target, compiling, library, folder):
                done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
                if done.returncode:
                    raise OSError(
                        f"the FMU failed to compile for {target or 'this machine'}, so nothing was "
                        f"written: {done.stderr.strip()[-1000:] or shlex.join(command)}"
                    )
            return (folder / library).read_bytes()

        started = {
            system: [pool.submit(build, system, target) for target in targets]
            for system, targets in _targets().items()
        }
        return {
            PLACES[system].format(name): _universal([one.result() for one in slices])
            for system, slices in started.items()
        }


def _targets() -> dict[str, list[str | None]]:
    """For each system, Zig's name for each of its processors; None for the user's compiler."""
    if has_zig():
        processor = platform.machine() if sys.platform == "linux" else "x86_64"
        return {
            "linux": [f"{processor}-linux-gnu.2.17"],  # an old C library, which newer ones serve
            "win32": ["x86_64-windows-gnu"],
            "darwin": ["x86_64-macos.11.0", "aarch64-macos.11.0"],
        }
    require(
        own_compiler() and sys.platform in PLACES,
        "an FMU needs a C compiler, and none was found; the extra `fmu` brings one, so run pip "
        "install '.[fmu]' in jopinf's folder, or pip install ziglang.",
    )
    return {sys.platform: [None]}


def _commands(
    target: str | None, compiling: list[str], library: str, folder: pathlib.Path
) -> Iterator[list[str]]:
    """Those that make the library within the folder."""
    linking = ["-shared", "-fPIC", "-o", library, "-lm"]
    if target is None:
        yield [*own_compiler(), *compiling, *linking]
        return
    zig = [*ZIG, "cc", "-target", target, "-g0", "-fno-sanitize=undefined", *compiling]
    if "windows" not in target:
        yield [*zig, "-s", "-rtlib=none", *linking]
        return
    yield [*zig, "-c", "-o", "fmu.obj"]
    for dll, names in IMPORTS.items():
        listed = "\n".join([f"LIBRARY {dll}.dll", "EXPORTS", *names.split(), ""])
        (folder / f"{dll}.def").write_text(listed)
        yield [*ZIG, "dlltool", "-m", "i386:x86-64", "-d", f"{dll}.def", "-l", f"{dll}.lib"]
    options = ["-dll", "-noentry", "-lldmingw", "-timestamp:0", f"-out:{library}"]
    yield [*ZIG, "lld-link", *options, "fmu.obj", *(f"{dll}.lib" for dll in IMPORTS)]


def _universal(slices: list[bytes]) -> bytes:
    """One library as it is; several as a Mach-O file for all their processors."""
    if len(slices) == 1:
        return b"".join(slices)
    index, body = struct.pack(">2I", 0xCAFEBABE, len(slices)), b""
    for library in slices:
        processor = struct.unpack_from("<2I", library, 4)
        index += struct.pack(">5I", *processor, 2**PAGE + len(body), len(library), PAGE)
        body += library + bytes(-len(library) % 2**PAGE)
    return index.ljust(2**PAGE, b"\0") + body
