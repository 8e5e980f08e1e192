"""The settings that judges/django.py gives Django's runtests.py."""

import json
import os

DATABASES = json.loads(os.environ["JUDGE_DATABASES"])
TEST_RUNNER = "django_runner.Runner"

# The suite assumes these.
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
SECRET_KEY = "only for tests"
USE_TZ = False
