"""The OCI image, read as a runtime would. Running one takes privileges that tests may lack."""

import gzip
import hashlib
import io
import json
import re
import subprocess
import tarfile
from pathlib import Path
from typing import Any

from servers import BINARY, ROOT, dvs


def test_the_image_is_whole_and_its_user_owns_only_the_data(folder: Path) -> None:
    subprocess.run([ROOT / "scripts/package-image", BINARY, folder / "image.tar"], check=True)
    subprocess.run(["tar", "-xf", "image.tar"], cwd=folder, check=True)

    def blob(descriptor: Any) -> bytes:
        content: bytes = (folder / "blobs" / descriptor["digest"].replace(":", "/")).read_bytes()
        digest = f"sha256:{hashlib.sha256(content).hexdigest()}"
        assert (digest, len(content)) == (descriptor["digest"], descriptor["size"])
        return content

    (described,) = json.loads((folder / "index.json").read_text())["manifests"]
    manifest = json.loads(blob(described))
    image = json.loads(blob(manifest["config"]))
    (layer,) = (gzip.decompress(blob(it)) for it in manifest["layers"])
    assert image["rootfs"]["diff_ids"] == [f"sha256:{hashlib.sha256(layer).hexdigest()}"]
    config, root = image["config"], folder / "root"
    assert (config["User"], config["Cmd"]) == ("65532:65532", ["serve"])
    assert list(config["ExposedPorts"]) == ["6333/tcp", "6334/tcp", "7000/tcp"]
    with tarfile.open(fileobj=io.BytesIO(layer)) as files:
        assert {file.name: file.uid for file in files if file.uid} == {"./data": 65532}
        files.extractall(root, filter="data")

    (loader,) = root.rglob("ld-linux*")
    libraries = ":".join({str(library.parent) for library in root.rglob("lib*.so*")})
    load = [str(loader), "--library-path", libraries]
    program = f"{root}{config['Entrypoint'][0]}"
    linked = re.findall(r"=> (\S+)", subprocess.check_output([*load, "--list", program], text=True))
    assert linked and all(path.startswith(str(root)) for path in linked), linked
    assert subprocess.check_output([*load, program, "--version"], text=True) == dvs("--version")
