"""Write a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path


def write_atomically(path: Path, text: str | bytes, *, durable: bool = True) -> None:
    """Write a file, keeping its mode, so that no reader and no crash sees a part of it.

    Unless it is `durable` this does not wait for the disk, and a power cut may damage the file.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".metricamp-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(text.encode() if isinstance(text, str) else text)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
