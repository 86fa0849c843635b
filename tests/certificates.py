"""Certificates as people make them, with openssl."""

import ssl
import subprocess


def issue(directory, name, signer=None):
    """Returns the certificate's file and the key's. Without a signer it signs itself, as an authority."""
    certificate, key = directory / f"{name}.pem", directory / f"{name}-key.pem"
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    command += ["-subj", f"/CN={name}", "-out", certificate, "-keyout", key]
    command += ["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"]
    if signer:
        command += ["-CA", signer[0], "-CAkey", signer[1], "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run(command, check=True, capture_output=True)
    return certificate, key


def client_context(authority, identity=None):
    context = ssl.create_default_context(cafile=authority)
    if identity:
        context.load_cert_chain(*identity)
    return context
