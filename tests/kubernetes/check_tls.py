"""TLS from a client to the router, to the replicas and between them, and a new authority."""

import os

import service
from commands import address_of, eventually, run

TENANTS = 8


def issue():
    # The client is outside the cluster's DNS, so the certificate has the Service's address too.
    names = f"DNS:evictd,DNS:evictd-api,IP:{address_of('evictd-api')}"
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc"
    run(f"""
        openssl req -x509 {key} -keyout ca.key -out ca.crt -subj /CN=authority
        openssl req -x509 {key} -keyout tls.key -out tls.crt -subj /CN=evictd -CA ca.crt -CAkey ca.key \
            -addext subjectAltName={names} -addext basicConstraints=CA:FALSE
        kubectl create secret generic evictd-tls --from-file tls.crt,tls.key,ca.crt \
            --dry-run=client -o yaml | kubectl apply -f -
    """)


def all_answer():
    for number in range(TENANTS):
        service.command(f"cache get --tenant t{number} --ca-cert ca.crt")
    assert len(service.command("cache list --ca-cert ca.crt")) == TENANTS + 1


def check():
    service.install()
    for number in range(TENANTS):
        eventually(lambda n=number: service.command(f"cache put --tenant t{n} --capacity 1GiB"))
    issue()
    run("helm upgrade evictd deploy/helm/evictd --reuse-values --set tls.secretName=evictd-tls")
    service.scale(2)
    eventually(all_answer)
    server = f"--server {address_of('evictd-api')}:7070 --token {service.admin_token()}"
    run(f"! timeout 20 {os.environ['EVICTD']} cache list {server}")
    issue()
    eventually(all_answer)
    service.scale(3)
    eventually(all_answer)
    assert "tenant received" in run("kubectl logs evictd-2")
    print("tenants moved over TLS, before and after a change of the authority")
