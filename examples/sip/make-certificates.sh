#!/usr/bin/env bash
# make-certificates.sh [ADDRESS]: writes a private authority (ca), a certificate for the proxy at that
# IP address and on loopback (proxy), and one for a device (device) into the current folder.
set -euo pipefail

if [ -e ca.key ]; then
    echo "ca.key exists, and devices may trust it; remove it to start again" >&2
    exit 1
fi
umask 077

certify() {
    local said
    said=$(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 365 \
        -subj "/CN=SIP lab $1" -keyout "$1.key" -out "$1.pem" "${@:2}" 2>&1) || { echo "$said" >&2 && exit 1; }
}

signed=(-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE)
certify ca
certify proxy "${signed[@]}" -addext "subjectAltName=DNS:localhost,IP:127.0.0.1${1:+,IP:$1}"
certify device "${signed[@]}" -addext subjectAltName=URI:sip:ue7@ims.example.org
