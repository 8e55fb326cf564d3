"""Running a script of this folder in another environment, with JSON in and out."""

import json
import subprocess
from pathlib import Path
from typing import Any


def ask(python: str, script: str, job: Any) -> Any:
    command = [python, str(Path(__file__).with_name(script))]
    answer = subprocess.check_output(command, input=json.dumps(job), text=True)
    return json.loads(answer)
