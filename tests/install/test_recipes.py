"""The manual's Dockerfile, unit and manifest, followed word for word in scratch roots.

An image here holds the files of this machine's packages: a few for Debian's base, and those that
the Dockerfile asks for. It has a network and processes of its own.
"""

import json
import re
import shlex
import shutil
import unittest
from collections.abc import Iterable
from pathlib import Path

from support import HERE, Case, Done, Variables, copy_source, extract, recipe, run

BASE = ["bash", "coreutils", "dash", "libc-bin"]
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"
MERGED = ("bin", "sbin", "lib", "lib64")
APT = "apt-get update && apt-get install -y --no-install-recommends"

# Starts a process as the manifest does and an exporter as its sidecar, and asks that for metrics.
SCRAPE = r"""
sleep 60 &
env -u LD_PRELOAD -u EBB_OPTIONS ebb-ctl export >&2 &
for _ in $(seq 200); do
    page=$(exec 3<>/dev/tcp/127.0.0.1/9737 && printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3 && cat <&3)
    [[ $page == *'name="sleep"'* ]] && break
    sleep 0.05
done
echo "$page"
"""


def files_of(packages: Iterable[str]) -> list[Path]:
    """Those of the packages, which must be installed, and of all that they depend on."""
    listing = run("dpkg-query", "-Wf", "${db:Status-Status}|${Package}|${Pre-Depends},${Depends}\n")
    rows = (line.split("|", 2) for line in listing.stdout.splitlines())
    needs = {name: re.findall(r"(?:^|[,|]) *([\w.+-]+)", others)
             for status, name, others in rows if status == "installed"}
    wanted = list(packages)
    for name in wanted:
        wanted += sorted({other for other in needs[name] if other in needs} - set(wanted))
    return [Path(line) for line in run("dpkg-query", "--listfiles", *wanted).stdout.splitlines()
            if line.startswith("/") and not line.startswith("/usr/share/")]


class Image:
    """The stage that builds is too large to copy. It borrows this machine's /usr, but pkg-config
    sees only what the stage has installed."""

    def __init__(self, root: Path, borrows: bool) -> None:
        self.root, self.borrows = root, borrows
        self.entry_point: list[str] = []
        for name in MERGED:
            (root / "usr" / name).mkdir(parents=True)
            (root / name).symlink_to(f"usr/{name}")
        self.install(BASE)

    def install(self, packages: Iterable[str]) -> None:
        for file in files_of(packages):
            if self.borrows and file.suffix != ".pc":
                continue
            copy = self.at("/pkgconfig") / file.name if self.borrows else self.at(str(file))
            if (file.is_symlink() or file.is_file()) and not (copy.is_symlink() or copy.exists()):
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(file, copy, follow_symlinks=self.borrows)
        # As the packages' own scripts would.
        if not self.borrows:
            self.run("ldconfig")

    def at(self, path: str) -> Path:
        return self.root / path.lstrip("/")

    def run(self, *command: str, env: Variables | None = None) -> Done:
        words = ["--bind", str(self.root), "/", "--proc", "/proc", "--dev", "/dev",
                 "--tmpfs", "/tmp", "--clearenv", "--setenv", "PATH", PATH]
        if self.borrows:
            words += ["--ro-bind", "/usr", "/usr", "--tmpfs", "/usr/local",
                      "--ro-bind", "/etc", "/etc", "--setenv", "PKG_CONFIG_LIBDIR", "/pkgconfig"]
        for name, value in (env or {}).items():
            words += ["--setenv", name, str(value)]
        return run("bwrap", "--die-with-parent", "--unshare-net", "--unshare-pid", *words, *command)


def build(dockerfile: str, context: Path, roots: Path) -> Image:
    stages: dict[str, Image] = {}
    for line in filter(None, dockerfile.replace("\\\n", "").splitlines()):
        verb, rest = line.split(" ", 1)
        words = shlex.split(rest)
        if verb == "FROM":
            image = stages[words[-1]] = Image(roots / str(len(stages)), borrows="AS" in words)
        elif verb == "RUN" and rest.startswith(APT):
            image.install(rest.removeprefix(APT).split())
        elif verb == "RUN":
            image.run("sh", "-c", rest)
        elif verb == "COPY":
            stage = words[0].partition("--from=")[2]
            source = stages[stage].at(words[-2]) if stage else context / words[-2]
            image.at(words[-1]).mkdir(parents=True, exist_ok=True)
            run("cp", "-a", f"{source}/." if source.is_dir() else source, image.at(words[-1]))
        elif verb == "ENTRYPOINT":
            image.entry_point = json.loads(rest)
        else:
            raise AssertionError(f"cannot follow: {line}")
    return image


class Recipes(Case):
    image: Image

    @classmethod
    def setUpClass(cls) -> None:
        super().setUpClass()
        copy_source(cls.scratch / "ebbmalloc")
        run("cc", HERE / "consumer" / "silent.c", "-o", cls.scratch / "server")
        cls.image = build(recipe("using.md", "dockerfile", "FROM"), cls.scratch,
                          cls.scratch / "roots")
        sharing, inside = HERE / "sharing", cls.image.at("/usr/local/bin")
        run("cc", "-shared", "-fPIC", "-fno-builtin", sharing / "plugin.c", "-o", inside / "plugin")
        run("cc", "-D_GNU_SOURCE", sharing / "host.c", "-xc", "-", "-ldl", "-o", inside / "host",
            input="int main(void) { return 0; }")

    def assert_on_the_heap(self, *command: str, env: Variables) -> None:
        options = f"{env.get('EBB_OPTIONS', '')},stats=json"
        report = json.loads(self.image.run(*command, env={**env, "EBB_OPTIONS": options}).stderr)
        self.assertEqual((report["replaces_malloc"], report["live_bytes"] >> 20), (1, 1))

    def assert_preloads_safely(self, env: Variables) -> None:
        self.assert_on_the_heap("server", env=env)
        done = self.image.run("host", env={**env, "PLUGIN": "/usr/local/bin/plugin"})
        self.assertEqual((done.stdout, done.stderr), ("plugin\n", ""))

    def manifest(self) -> dict[str, str]:
        return dict(re.findall(r"name: (\S+)\s+value: (\S+)",
                               recipe("runtimes.md", "yaml", "LD_PRELOAD")))

    def test_the_entry_point(self) -> None:
        self.assert_on_the_heap(*self.image.entry_point, env={})

    def test_the_manifest(self) -> None:
        self.assert_preloads_safely(self.manifest())

    def test_the_exporter_as_a_sidecar(self) -> None:
        page = self.image.run("bash", "-c", SCRAPE, env=self.manifest()).stdout
        self.assertRegex(page, r'ebbmalloc_up\{[^}]*name="sleep"[^}]*\} 1')

    def test_the_unit(self) -> None:
        unit = recipe("using.md", "ini", "[Service]").replace("%%", "%")
        self.assert_preloads_safely(dict(re.findall(r"^Environment=(\w+)=(.*)", unit, re.M)))

    def test_the_line_for_a_shell(self) -> None:
        line = extract(r"(.*) \./server", recipe("using.md", "sh", "LD_PRELOAD="))
        self.assert_preloads_safely(dict(re.findall(r"(\w+)=(\S+)", line)))


if __name__ == "__main__":
    unittest.main()
