import datetime
import ipaddress

import pytest
import s3fs
import xarray as xr
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import distct
from distct.paths import at
from tests.cluster.farm import Farm, assert_same_volume, free_port, kill, slabs_done, wait_until
from tests.scenes import counts_of, describe, parallel, stack_of, write_exchange, write_series

SECRET = "not-a-real-secret"


@pytest.fixture
def bucket(farm, monkeypatch):
    port = free_port()
    for name, value in {
        "ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "ACCESS_KEY_ID": "dummy",
        "SECRET_ACCESS_KEY": SECRET,
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    server = farm.start("moto.server", "-H", "127.0.0.1", "-p", port)
    wait_until(lambda: "Running on" in farm.said(server))
    s3fs.S3FileSystem.clear_instance_cache()
    s3fs.S3FileSystem().call_s3("create_bucket", Bucket="parts")
    return s3fs.S3FileSystem(use_listings_cache=False)


def test_a_run_from_s3_to_s3_is_killed_and_resumed(bucket, farm, job):
    bucket.put(str(job[0]), "parts/scan.zarr", recursive=True)
    source, output = "s3://parts/scan.zarr", "s3://parts/v.zarr"
    farm.scheduler()
    farm.joined(farm.worker())
    run = farm.reconstruct(source, output)
    wait_until(lambda: bucket.exists("parts/v.zarr/records/checksum/c/1/0") or run.poll())
    kill(run)
    assert 0 < slabs_done(output) < 20, farm.said(run)
    again = farm.reconstruct(source, output)
    assert again.wait(180) == 0, farm.said(again)
    assert farm.slab_tasks_ended() <= 21
    assert_same_volume(output, job[1])
    assert not bucket.exists("parts/v.zarr.lock")
    assert SECRET not in farm.said(again) + at(f"{output}/zarr.json").read_text()


def test_other_peoples_files_open_at_a_url(bucket, tmp_path):
    geometry, folder = parallel(12), tmp_path / "files"
    folder.mkdir()
    write_exchange(folder / "a.h5", stack_of(geometry, 18), geometry.angles_deg)
    write_series(folder, counts_of(stack_of(geometry, 18)))
    describe(folder, geometry, data="IMG*.tif")
    bucket.put(str(folder), "parts/files", recursive=True)
    for name in ("a.h5", ""):
        here, there = (
            distct.open_scan(f"{top}/{name}", center=39.5) for top in (folder, "s3://parts/files")
        )
        found = distct.reconstruct(there, "fbp", output="s3://parts/v.zarr", overwrite=True)
        xr.testing.assert_equal(found.load(), distct.reconstruct(here, "fbp"))
    assert sorted(bucket.ls("parts")) == ["parts/files", "parts/v.zarr"]


def test_a_url_with_a_password_is_refused_without_showing_it():
    with pytest.raises(distct.DistctError, match="password") as refusal:
        distct.open_scan(f"ftp://me:{SECRET}@127.0.0.1/scan.zarr")
    assert SECRET not in str(refusal.value)


def write_certificate(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(certificate.public_bytes(pem) + secret)
    return str(path)


def test_tls_admits_only_a_client_with_a_certificate(job, tmp_path, cli):
    pem, output = write_certificate(tmp_path / "test.pem"), tmp_path / "v.zarr"
    keys = ("CA_FILE", "SCHEDULER__CERT", "WORKER__CERT", "CLIENT__CERT")
    settings = {f"DASK_DISTRIBUTED__COMM__TLS__{key}": pem for key in keys}
    with Farm(tmp_path, "tls", settings) as farm:
        farm.scheduler()
        farm.joined(farm.worker())
        flags = ("--method", "fbp", "--scheduler", farm.address)
        stranger = farm.start(
            "distct",
            "reconstruct",
            job[0],
            output,
            *flags,
            DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT="None",
        )
        assert (stranger.wait(120), "TLS" in farm.said(stranger)) == (2, True), farm.said(stranger)
        assert not output.exists()
        run = farm.start("distct", "reconstruct", job[0], output, *flags)
        assert run.wait(120) == 0, farm.said(run)
    assert_same_volume(output, distct.reconstruct(distct.open_scan(job[0]), "fbp"))
