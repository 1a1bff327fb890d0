"""The addresses of memories."""

from django.urls import path

from apps.playground.views import conversations, deleting, memories, pages

urlpatterns = [
    path("<space:name>/", pages.home, name="memories"),
    path("<space:name>/notes", pages.write_note, name="write-note"),
    path("<space:name>/conversation", conversations.conversation_page, name="conversation"),
    path("<space:name>/delete-selected", deleting.delete_items, name="delete-items"),
    path("", pages.home, name="home"),
    path("cid/<str:cid>", memories.memory_page, name="memory"),
    path("cid/<str:cid>/receipt", memories.download_receipt, name="memory-receipt"),
    path("cid/<str:cid>/delete", memories.delete_memory, name="delete-memory"),
    path("cid/<str:cid>/correct", memories.change_memory, {"brings_back": False}, name="correct-memory"),
    path("cid/<str:cid>/bring-back", memories.change_memory, {"brings_back": True}, name="bring-back-memory"),
]
