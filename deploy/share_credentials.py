"""Makes the stack's credentials, and copies to each container's folder only what it needs.

python share_credentials.py CREDENTIALS SHARES, where SHARES has a folder for each login.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

NEEDS = {"nats": ["access.conf"], "console": ["console.secret", "console.token"]}

credentials, shares = map(Path, sys.argv[1:])
subprocess.run(
    [sys.executable, "-m", "commonwatt", "credentials", "--out", credentials], check=True
)
os.umask(0o077)
for share in shares.iterdir():
    for name in NEEDS.get(share.name, [f"{share.name}.secret"]):
        Path(shutil.copyfile(credentials / name, share / ".new")).replace(share / name)
print("For the console's token: docker compose exec console cat /credentials/console.token")
