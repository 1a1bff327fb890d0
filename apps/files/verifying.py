from apps.files.models import Upload
from apps.files.storage import content_cid_of
from apps.memory.verifying import Check


def check_original(upload: Upload) -> Check:
    if not upload.has_original:
        return Check("Original file", True, "It held a secret, so it was not kept.")
    try:
        with upload.file.open("rb") as file:
            found = content_cid_of(file)
    except OSError:
        return Check("Original file", False, "It is missing from the node's storage.")
    return Check("Original file", found == upload.content_cid, f"Its bytes hash to {found}")
