"""The addresses of signing in and of the account."""

from django.urls import path

from apps.playground.views import accounts

urlpatterns = [
    path("sign-in", accounts.sign_in, name="sign-in"),
    path("sign-in/wallet", accounts.sign_in_with_wallet, name="wallet-sign-in"),
    path("sign-out", accounts.sign_out, name="sign-out"),
]
