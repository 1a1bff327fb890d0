"""The addresses of signing in and of the account."""

from django.urls import path

from apps.playground.views import accounts, signing_in

urlpatterns = [
    path("sign-in", signing_in.sign_in, name="sign-in"),
    path("sign-in/wallet", signing_in.sign_in_with_wallet, name="wallet-sign-in"),
    path("sign-out", signing_in.sign_out, name="sign-out"),
    path("account", accounts.account_page, name="account"),
    path("account/name", accounts.change_name, name="account-name"),
    path("account/time-zone", accounts.change_time_zone, name="account-time-zone"),
    path("account/password", accounts.change_password, name="account-password"),
    path("account/sign-out-elsewhere", accounts.sign_out_elsewhere, name="account-sign-out-elsewhere"),
    path("account/keys/<uuid:key_id>/revoke", accounts.revoke_key, name="account-revoke-key"),
]
