"""Writing a file so that a failure leaves the old one as it was."""

import os
import shutil
from pathlib import Path
from uuid import uuid4

from ssanova.errors import SSANOVAError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise SSANOVAError(
            f"{str(path)!r} is not a file in an existing folder. Make the folder, or choose "
            "another name."
        )
    draft = target.with_name(f".{uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
