from django.dispatch import Signal

# Sent by the re-index with `problems`: the reason for each search model that cannot be had, by name.
search_models_tried = Signal()
