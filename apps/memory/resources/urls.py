from django.urls import path

from apps.memory.resources import facts, memories, uploads

urlpatterns = [
    path("memories", memories.Memories.as_view()),
    path("memories/delete", memories.MemoryDeletion.as_view()),
    path("facts", facts.Facts.as_view()),
    path("facts/<uuid:fact_id>", facts.OneFact.as_view()),
    path("uploads", uploads.Uploads.as_view()),
    path("uploads/<uuid:upload_id>", uploads.OneUpload.as_view()),
    path("uploads/<uuid:upload_id>/file", uploads.Original.as_view(), name="original"),
    path("uploads/<uuid:upload_id>/pin", uploads.UploadPin.as_view()),
    path("pin-price", uploads.PinPrice.as_view()),
]
