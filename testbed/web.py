"""Certificates, nginx, nghttpx, and a server for an application of Flask."""

import logging
from pathlib import Path

from flask import Flask
from werkzeug.serving import make_server

from .bed import Bed, Process, Word, run
from .network import Host


def certify(name: str, *subjects: str) -> None:
    """Writes NAME.pem and NAME.key for subjects such as IP:192.0.2.1. The first call makes the authority, `ca`."""
    make = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-days", "365"]
    if not Path("ca.pem").exists():
        run(*make, "-subj", "/CN=ca", "-keyout", "ca.key", "-out", "ca.pem")
    make += ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    make += ["-addext", f"subjectAltName={','.join(subjects)}"]
    run(*make, "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem")


def serve(bed: Bed, app: Flask, tls: tuple[str, str] | None = None) -> str:
    """On loopback. `tls` is the files of a certificate and its key. Gives the origin."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    bed.serve(server := make_server("127.0.0.1", 0, app, threaded=True, ssl_context=tls))
    return f"{'https' if tls else 'http'}://127.0.0.1:{server.port}"


def start_nghttpx(bed: Bed, host: Host, *arguments: Word) -> None:
    """Over TLS it speaks only HTTP/2."""
    flags = "--conf=/dev/null", "--no-ocsp", "--single-process", "--npn-list=h2"
    Process(bed, "nghttpx", "nghttpx", *flags, *arguments, host=host).wait_to_say("Listening on")


def start_nginx(bed: Bed, host: Host, http: str, name: str = "nginx") -> Process:
    """`http` is the rest of that block. NAME-access.log gets the status, the seconds and the line of each request."""
    Path(f"{name}.conf").write_text(
        f"""daemon off; pid {name}.pid; events {{}}
        http {{
            log_format timed '$status $request_time $request $server_addr $time_iso8601';
            access_log {name}-access.log timed;
            client_body_temp_path bodies;
            proxy_temp_path answers;
            {http}
        }}"""
    )
    nginx = Process(bed, name, "nginx", "-p", f"{bed.folder}/", "-c", f"{name}.conf", "-e", "stderr", host=host)
    nginx.wait_for("listens", Path(f"{name}.pid").exists)
    return nginx
