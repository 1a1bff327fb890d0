from django.urls import path

from apps.memory.resources import memories

urlpatterns = [
    path("memories", memories.Memories.as_view()),
    path("memories/delete", memories.MemoryDeletion.as_view()),
]
