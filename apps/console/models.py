from django.db import models
from django.db.models.functions import Now


class Heartbeat(models.Model):
    """The last time that beat sent a task down a queue and a worker ran it."""

    queue = models.CharField(max_length=32, primary_key=True)
    at = models.DateTimeField()

    def __str__(self) -> str:
        return self.queue


class SizeSample(models.Model):
    """The number of memories in one hour, for the dashboard's chart."""

    hour = models.DateTimeField(primary_key=True)
    memories = models.BigIntegerField()

    def __str__(self) -> str:
        return f"{self.memories} memories"


class TrafficSample(models.Model):
    """One web node's requests since its last sample."""

    at = models.DateTimeField(db_default=Now(), db_index=True)
    requests = models.PositiveIntegerField()
    errors = models.PositiveIntegerField()
    seconds = models.FloatField()

    def __str__(self) -> str:
        return f"{self.requests} requests"


class LogCheck(models.Model):
    """The outcome of the last comparison of the store with the log. The table has one row."""

    at = models.DateTimeField()
    is_whole = models.BooleanField()
    problems = models.TextField(blank=True)

    def __str__(self) -> str:
        return self.problems or "Intact"


class ModelProblem(models.Model):
    """Why the re-index cannot have a search model. Only its worker knows, so it is kept here for the dashboard."""

    name = models.CharField(max_length=200, primary_key=True)
    reason = models.TextField()

    def __str__(self) -> str:
        return self.reason
