from apps.protocol.trust import build_attestation_payload

__all__ = ["build_attestation_payload"]
