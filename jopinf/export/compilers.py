"""An FMU's shared libraries: for three systems with Zig, or for this one with its own compiler."""

import concurrent.futures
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

from jopinf.errors import require

FLAGS = ("-std=c99", "-O2", "-shared", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")
ZIG = (sys.executable, "-m", "ziglang", "cc")
PLACES = {"linux": "linux64/{}.so", "win32": "win64/{}.dll", "darwin": "darwin64/{}.dylib"}
PAGE = 14  # the slices of a universal binary begin at multiples of 2 to this power


def has_zig() -> bool:
    return importlib.util.find_spec("ziglang") is not None


def own_compiler() -> list[str]:
    """The command in `CC`, or else the first usual one on the path; empty if there is none."""
    commands = [shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), [])


def fmi_headers() -> pathlib.Path:
    """Where FMPy keeps the standard's headers. Importing it would take longer than compiling."""
    spec = importlib.util.find_spec("fmpy")
    found = (
        pathlib.Path(spec.origin).parent.rglob("fmi2Functions.h") if spec and spec.origin else ()
    )
    header = next(iter(found), None)
    if header is None:
        raise ValueError("an FMU needs the FMI headers, which FMPy brings; run pip install fmpy.")
    return header.parent


def binaries(sources: dict[str, bytes], main: str, name: str) -> dict[str, bytes]:
    """Each library by its place in the FMU's folder of binaries."""
    builds, headers = _builds(), fmi_headers()
    with tempfile.TemporaryDirectory() as folder:
        for file, code in sources.items():
            pathlib.Path(folder, file).write_bytes(code)

        def build(system: str, compiler: list[str]) -> bytes:
            # The library's own name is written into it, so each has a folder and the true name.
            library = pathlib.Path(tempfile.mkdtemp(dir=folder), PLACES[system].format(name))
            library.parent.mkdir()
            command = [*compiler, *FLAGS, f"-I{headers}", main, "-o", str(library), "-lm"]
            done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
            if done.returncode:
                raise OSError(
                    f"{shlex.join(compiler)} failed to compile the FMU, so nothing was written: "
                    f"{done.stderr.strip()[-1000:]}"
                )
            return library.read_bytes()

        with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
            started = {
                system: [pool.submit(build, system, compiler) for compiler in compilers]
                for system, compilers in builds.items()
            }
    return {
        PLACES[system].format(name): _universal([one.result() for one in parts])
        for system, parts in started.items()
    }


def _builds() -> dict[str, list[list[str]]]:
    """For each system, the command that compiles for each of its processors."""
    if has_zig():
        linux = platform.machine() if sys.platform == "linux" else "x86_64"
        targets = {
            "linux": [f"{linux}-linux-gnu.2.17"],  # an old C library, which any newer one serves
            "win32": ["x86_64-windows-gnu"],
            "darwin": ["x86_64-macos.11.0", "aarch64-macos.11.0"],
        }
        return {
            system: [[*ZIG, "-target", target, "-g0", "-s"] for target in own]
            for system, own in targets.items()
        }
    compiler = own_compiler()
    require(
        compiler and sys.platform in PLACES,
        "an FMU needs a C compiler, and none was found; the extra `fmu` brings one, so run pip "
        "install '.[fmu]' in jopinf's folder, or pip install ziglang.",
    )
    return {sys.platform: [[*compiler, "-fPIC"]]}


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
