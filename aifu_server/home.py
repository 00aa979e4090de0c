"""Locates the files and folders of a home."""

import os
from dataclasses import dataclass
from pathlib import Path

_PACKAGE = Path(__file__).parent


def examples() -> Path:
    """Returns the folder with the example `store/` and `workflows/`: inside the wheel, or else the checkout."""
    return _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent


@dataclass(frozen=True)
class Home:
    """Gives the paths in a home. A home with neither `store/` nor `workflows/` uses those of the examples."""

    root: Path
    target: str | None = None
    """A Python file, or the name of a package, that is served in place of the store."""
    with_examples: bool = True
    state: Path | None = None
    """Holds `data/` and `certs/` in place of the root, for a throwaway server."""

    @property
    def _content(self) -> Path:
        has_own = (self.root / "store").is_dir() or (self.root / "workflows").is_dir()
        return self.root if has_own or self.target or not self.with_examples else examples()

    @property
    def target_file(self) -> Path | None:
        """Returns the target as a path, unless it is a name to import."""
        if self.target and (self.target.lower().endswith(".py") or "/" in self.target):
            return Path(self.target).expanduser().resolve()
        return None

    @property
    def store(self) -> Path:
        """Returns the folder from which modules are imported."""
        if self.target:
            return self.target_file.parent if self.target_file else Path.cwd()
        return self._content / "store"

    @property
    def workflows(self) -> Path:
        return self._content / "workflows"

    @property
    def certs(self) -> Path:
        return (self.state or self.root) / "certs"

    @property
    def settings_file(self) -> Path:
        return self.root / "aifu.toml"

    def data(self) -> Path:
        """Returns the data folder, made if need be. Only its owner may enter it, as SQLite's files follow the umask."""
        folder = (self.state or self.root) / "data"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if folder.stat().st_mode & 0o077:
            try:
                folder.chmod(0o700)
            except OSError:  # a volume of another owner, as Kubernetes mounts it: shut others out of each new file
                os.umask(os.umask(0o077) | 0o007)
        return folder
