"""What a connector says of itself, and what a person chooses for it."""

from typing import Literal, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from apps.common.inputs import Input, Text
from apps.keys.schemas import RightName
from apps.oauth.addresses import is_safe_address
from apps.protocol.errors import InvalidInput

LONGEST_NAME = 80
GRANT_TYPES = ["authorization_code", "refresh_token"]


class ClientMetadata(BaseModel):
    """A registration, or a client's metadata document. RFC 7591 has a server ignore the fields that it does not use."""

    client_name: str | None = None
    redirect_uris: list[str] = Field(max_length=20)
    grant_types: list[str] = GRANT_TYPES
    token_endpoint_auth_method: Literal["none", "client_secret_basic", "client_secret_post"] = "client_secret_basic"

    @field_validator("client_name")
    @classmethod
    def _as_one_short_line(cls, name: str | None) -> str:
        # Control characters could reverse or hide the words around the name.
        printable = "".join(character if character.isprintable() else " " for character in name or "")
        return " ".join(printable.split())[:LONGEST_NAME]

    @field_validator("redirect_uris")
    @classmethod
    def _keep_safe_addresses(cls, addresses: list[str]) -> list[str]:
        safe = list(filter(is_safe_address, addresses))
        if not safe:
            raise InvalidInput(
                "redirect_uris needs an https address, or an http one on loopback, with no user and no fragment.",
                code="invalid_redirect_uri",
            )
        return safe

    @field_validator("grant_types")
    @classmethod
    def _keep_supported_grants(cls, grant_types: list[str]) -> list[str]:
        # Claude lists a further grant, which it can do without.
        if "authorization_code" not in grant_types:
            raise ValueError("it must include authorization_code")
        return GRANT_TYPES


class Consent(Input):
    namespace: Text = ""
    new_namespace: Text = ""
    right: RightName
    review: bool = False

    @model_validator(mode="after")
    def _is_one_choice(self) -> Self:
        if bool(self.namespace) == bool(self.new_namespace):
            raise InvalidInput("Either choose one of your namespaces, or name a new one.")
        if self.review and self.right == "manage":
            raise InvalidInput("A manager's changes are not reviewed. Choose to write, or turn review off.")
        return self
