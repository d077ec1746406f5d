"""examples/nightscout.compose.yaml, with a stand-in for the site and a master on loopback."""

import shutil
from contextlib import closing

from flea.settings.configuration import resolve
from flea_lab.simulate import simulate_patient
from tests.compose.engine import ENGINE, OWNER, call, keep_private, logs, project
from tests.federation.rig import TINY
from tests.release.versions import CHECKOUT
from tests.worker.live.nightscout import TOKEN, Site, now_ms

ON_LOOPBACK = """
services:
  pull: {network_mode: host, environment: {FLEA_INTERVAL: "1"}}
  worker: {network_mode: host}
"""


def test_a_worker_learns_from_the_mirror_beside_it(make_rig, patients, image, tmp_path):
    project(CHECKOUT / "docker-compose.yml", image)("build", "init")
    rig, file = make_rig(resolve(**TINY)), tmp_path / "compose.yaml"
    shutil.copy(CHECKOUT / "examples" / "nightscout.compose.yaml", file)
    (tmp_path / "loopback.yaml").write_text(ON_LOOPBACK)
    for name, token in (("nightscout", TOKEN), ("worker", rig.token("anna"))):
        (tmp_path / f"{name}.token").write_text(token)
        keep_private(tmp_path / f"{name}.token")
    rig.worker("sim-1", patients[0], "--join", rig.token("sim-1"))
    rig.master()
    with closing(Site(private=True)) as site:
        site.add_record(simulate_patient(2, days=10).record, now_ms() - 300_000)
        user = OWNER[1] if OWNER else f"{file.stat().st_uid}:{file.stat().st_gid}"
        stack = project(file, image, NIGHTSCOUT_URL=site.url, FLEA_USER=user)
        try:
            stack("-f", tmp_path / "loopback.yaml", "up", "-d")
            stack.wait("the matrix", lambda: rig.matrix().get("anna", {}).get("anna"))
            site.add_reading(now_ms(), 321)
            stack.wait(
                "a reading",
                lambda: (
                    not stack.inside("worker", "grep", "-rq", '"sgv":321', "/data", check=False).returncode
                ),
            )
            assert stack.files_in("worker", "/token") == ["/token/worker"]
            assert stack.files_in("pull", "/state") == []
            assert (
                TOKEN
                not in logs(stack.container("pull")) + call(ENGINE, "inspect", stack.container("pull")).stdout
            )
        finally:
            stack.remove()
