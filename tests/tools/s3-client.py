"""Checks an S3 gateway with boto3. The environment has its address and its keys.

usage: s3-client.py basics | names | list COUNT
"""
import io
import os
import random
import sys

import boto3
from botocore.exceptions import ClientError

BUCKET = "bucket"
s3 = boto3.client("s3", endpoint_url=os.environ["GATEWAY"])


def get(key, **arguments):
    return s3.get_object(Bucket=BUCKET, Key=key, **arguments)["Body"].read()


def keys(**arguments):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, **arguments)
    return [entry["Key"] for page in pages for entry in page.get("Contents", [])]


def is_missing(key):
    try:
        get(key)
    except ClientError as error:
        return error.response["Error"]["Code"] == "NoSuchKey"
    return False


def basics():
    data = random.randbytes(20 << 20)
    s3.put_object(Bucket=BUCKET, Key="whole", Body=data)
    s3.upload_fileobj(io.BytesIO(data), BUCKET, "dir/parts")
    s3.copy_object(Bucket=BUCKET, Key="dir/copy", CopySource=f"{BUCKET}/whole")
    for key in "whole", "dir/parts", "dir/copy":
        got = io.BytesIO()
        s3.download_fileobj(BUCKET, key, got)
        assert got.getvalue() == data, key
    for asked, part in ("0-0", data[:1]), ("4095-9000000", data[4095:9000001]), ("-7", data[-7:]):
        assert get("dir/parts", Range="bytes=" + asked) == part, asked
    assert sorted(keys(Prefix="dir/")) == ["dir/copy", "dir/parts"]
    s3.put_object(Bucket=BUCKET, Key="whole", Body=b"shorter")
    assert get("whole") == b"shorter" and get("dir/copy") == data
    s3.delete_object(Bucket=BUCKET, Key="whole")
    assert is_missing("whole")


def names():
    odd = ["a b", "a+b", "a%20b", "a&b=c?d#e", "größe/文件/🙂", "e\u0301", "\u00e9", "<'\">", "-rf",
           "back\\slash", "star*", "colon:", "tab\there", "new\nline", ".hidden", "dot.", " space ",
           "Case", "case", "x" * 255, "/".join(["y" * 200] * 5)]
    for key in odd:
        s3.put_object(Bucket=BUCKET, Key=key, Body=key.encode())
    wrong = [key for key in odd if get(key) != key.encode()]
    assert not wrong, wrong
    assert sorted(keys()) == sorted(odd), set(keys()) ^ set(odd)


def count_keys(count):
    listed = keys()
    assert len(listed) == len(set(listed)) == int(count), (len(listed), len(set(listed)))


{"basics": basics, "names": names, "list": count_keys}[sys.argv[1]](*sys.argv[2:])
