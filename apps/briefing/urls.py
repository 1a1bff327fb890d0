from django.urls import path

from apps.briefing import api

urlpatterns = [path("v1/briefing", api.Briefing.as_view())]
