#!/bin/sh
# Make a certificate authority and, signed by it, a certificate for each role of a Dask cluster.
# Usage: make-certificates.sh FOLDER
#
# Whoever holds one of these keys can run code on the cluster. The authority's own key is thrown
# away, so no further certificate can be made: run this again to replace them all.
set -eu
folder=${1:?usage: make-certificates.sh FOLDER}
if [ -e "$folder/ca.pem" ]; then
    echo "$folder holds certificates already; remove them or choose another folder" >&2
    exit 2
fi
umask 077
mkdir -p "$folder"
cd "$folder"

new_key() { openssl ecparam -name prime256v1 -genkey -noout -out "$1.key"; }

new_key ca
openssl req -x509 -new -key ca.key -days 365 -subj /CN=slicerecon-ca \
    -addext keyUsage=critical,keyCertSign -out ca.pem
printf '%s\n' basicConstraints=CA:FALSE authorityKeyIdentifier=keyid \
    extendedKeyUsage=serverAuth,clientAuth > extensions
for role in scheduler worker client; do
    new_key "$role"
    openssl req -new -key "$role.key" -subj "/CN=slicerecon-$role" |
        openssl x509 -req -CA ca.pem -CAkey ca.key -CAcreateserial -days 365 \
            -extfile extensions -out "$role.pem"
done
rm -f ca.key ca.srl extensions
