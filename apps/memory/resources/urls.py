from django.urls import path

from apps.memory.resources import facts, memories

urlpatterns = [
    path("memories", memories.Memories.as_view()),
    path("memories/delete", memories.MemoryDeletion.as_view()),
    path("facts", facts.Facts.as_view()),
    path("facts/<uuid:fact_id>", facts.OneFact.as_view()),
]
