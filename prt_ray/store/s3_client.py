"""Requests to an S3 server, with credentials that are kept fresh and errors that are OSErrors."""

import logging
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any

import botocore.session
from botocore import UNSIGNED, exceptions
from botocore.config import Config
from botocore.credentials import ReadOnlyCredentials, RefreshableCredentials

from prt_ray.addresses import without_secrets
from prt_ray.store.storage import Expired, Unavailable

RENEWAL_PATIENCE_S = 20.0
"""How long to wait for another program to renew credentials that have run out."""
SOURCE_PATIENCE_S = 120.0
"""How long a source of credentials may take to answer. It may be asking its user for a code."""
LONGEST_CAUSE = 300

_TRANSIENT_STATUSES = {408, 409, 429}
_REFUSED_STATUSES = {400, 401, 403}
_EXPIRED_CODES = {"ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired"}
_UNKNOWN_KEY_CODES = {
    "InvalidAccessKeyId",
    "InvalidToken",
    "InvalidTokenId",
    "SignatureDoesNotMatch",
}
_UNREACHABLE = (exceptions.ConnectionError, exceptions.HTTPClientError)
_LOST_CONNECTION = (*_UNREACHABLE, exceptions.IncompleteReadError)
# These are botocore's names for where credentials come from.
_FIXED_SOURCES = {"explicit", "env"}
_SERVICE_SOURCES = {"iam-role", "container-role"}

logger = logging.getLogger(__name__)


class Refusal(OSError):
    """The server has answered with an error."""

    def __init__(self, response: dict[str, Any]) -> None:
        error = response.get("Error", {})
        self.status: int = response["ResponseMetadata"]["HTTPStatusCode"]
        self.code: str = error.get("Code") or ""
        text = f"S3 answered {self.status} {error.get('Message') or self.code}"
        super().__init__(text.rstrip(". "))


class Client:
    """One client for all folders that share an endpoint and credentials."""

    def __init__(self, options: dict[str, str]) -> None:
        self._options = options
        self._session = self._new_session()
        self._overdue: Future[Any] | None = None
        self._credentials = self._ask(self._session.get_credentials)
        self._keys: ReadOnlyCredentials | None = None
        self._signed_client: Any = None
        self._one_at_a_time = threading.Lock()
        self._has_answered = self._has_served = False
        self.clock_offset_s = 0.0
        self.refused_conditions: set[str] = set()
        """The forms of conditional write that this server has got wrong."""

    def call(self, operation: str, **arguments: Any) -> dict[str, Any]:
        """Make a request, and once more if it was refused and there are newer credentials."""
        keys = self._keys
        try:
            try:
                return self._request(operation, arguments)
            except Refusal as refusal:
                if refusal.status not in _REFUSED_STATUSES:
                    raise
                self._reload_credentials()
                is_head = operation == "head_object"
                if self._current()[0] == keys and not is_head:
                    raise
                # The answer to a HEAD has no body, so only a GET gives the cause.
                return self._request("get_object" if is_head else operation, arguments)
        except Refusal as refusal:
            raise self._classified(refusal) from None

    def _request(self, operation: str, arguments: dict[str, Any]) -> dict[str, Any]:
        client = self._current()[1]
        try:
            answer = getattr(client, operation)(**arguments)
            self._has_answered = self._has_served = True
            if date := answer["ResponseMetadata"]["HTTPHeaders"].get("date"):
                self.clock_offset_s = parsedate_to_datetime(date).timestamp() - time.time()
            return answer | {"Body": answer["Body"].read()} if "Body" in answer else answer
        except exceptions.ClientError as error:
            self._has_answered = True
            raise Refusal(error.response) from None
        except exceptions.BotoCoreError as error:
            # A server that has never answered is more likely a wrong address than an outage.
            may_return = self._has_answered and isinstance(error, _LOST_CONNECTION)
            raise (Unavailable if may_return else OSError)(self._describe(error)) from None

    def _classified(self, refusal: Refusal) -> OSError:
        status, code = refusal.status, refusal.code
        is_failing = status >= 500 and status != 501
        if is_failing or status in _TRANSIENT_STATUSES or code == "RequestTimeout":
            return Unavailable(str(refusal))
        if status == 404 and code != "NoSuchBucket":
            return FileNotFoundError(str(refusal))
        if code in _EXPIRED_CODES or (self._has_served and code in _UNKNOWN_KEY_CODES):
            return self._expired(f"its credentials are no longer valid ({refusal})")
        # Some servers call a request without a signature a bad one.
        is_denied = status in (401, 403) or (status == 400 and not self._has_served)
        if is_denied and not self._credentials:
            return PermissionError(
                f"{refusal}, and no credentials were found in AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY or in ~/.aws"
            )
        if status in (401, 403):
            return PermissionError(f"{refusal} (it refuses these credentials)")
        return refusal

    def _expired(self, why: str) -> Expired:
        may_be_renewed = self._credentials and self._credentials.method not in _FIXED_SOURCES
        return Expired(why, RENEWAL_PATIENCE_S if may_be_renewed and self._has_served else 0.0)

    def _current(self) -> tuple[ReadOnlyCredentials | None, Any]:
        """The keys that are valid now, and a botocore client that signs with them."""
        with self._one_at_a_time:
            keys = self._fresh_keys()
            if keys != self._keys or not self._signed_client:
                self._keys = keys
                self._signed_client = self._new_client(keys)
            return keys, self._signed_client

    def _fresh_keys(self) -> ReadOnlyCredentials | None:
        credentials = self._credentials
        if not isinstance(credentials, RefreshableCredentials):
            return credentials and credentials.get_frozen_credentials()
        try:
            return self._ask(credentials.get_frozen_credentials)
        except Exception as error:  # A refresh runs other programs and raises whatever they cause.
            cause = self._describe(error)
            # botocore gives up ten minutes before the keys run out.
            if self._keys and not credentials.refresh_needed(0):
                logger.info("Going on with the old credentials: %s", cause)
                return self._keys
            is_outage = isinstance(error, _UNREACHABLE) or credentials.method in _SERVICE_SOURCES
            if is_outage and self._has_served:
                raise Unavailable(f"its credentials cannot be refreshed ({cause})") from None
            if credentials.method == "env":
                raise self._expired("the credentials in the environment have expired") from None
            raise self._expired(f"its credentials cannot be refreshed ({cause})") from None

    def _reload_credentials(self) -> None:
        """botocore reads a credentials file only once, though tools renew the keys in it."""
        if not self._credentials or self._credentials.method in _FIXED_SOURCES:
            return
        try:
            sources = self._new_session().get_component("credential_provider")
            reloaded = self._ask(sources.get_provider(self._credentials.method).load)
            self._credentials = reloaded or self._credentials
        except Exception as error:  # as in a refresh
            logger.info("The credentials could not be read again: %s", self._describe(error))

    def _ask(self, source: Callable[[], Any]) -> Any:
        """Call a source of credentials, for which botocore would wait without end.

        While an earlier call is overdue, later ones fail at once, so a hang costs only one wait.
        """
        if not self._overdue or self._overdue.done():
            answer = _in_background(source)
            if wait([answer], SOURCE_PATIENCE_S).done:
                return answer.result()
            self._overdue = answer
        raise exceptions.CredentialRetrievalError(
            provider="the AWS profile",
            error_msg=f"no answer after {SOURCE_PATIENCE_S:g} s. Try its credential_process alone",
        )

    def _describe(self, error: Exception) -> str:
        """The error in one line, without the session token, which a malformed header shows."""
        text = str(error)
        for piece in (self._keys.token or "").split() if self._keys else ():
            text = text.replace(piece, "…")
        first_line = without_secrets(text).strip().partition("\n")[0]
        return f"{type(error).__name__}: {first_line[:LONGEST_CAUSE]}".rstrip(". ")

    def _new_session(self) -> botocore.session.Session:
        session = botocore.session.Session()
        if "key" in self._options:
            session.set_credentials(self._options["key"], self._options["secret"])
        return session

    def _new_client(self, keys: ReadOnlyCredentials | None) -> Any:
        options = self._options
        endpoint = options.get("endpoint_override")
        if endpoint and "://" not in endpoint:
            endpoint = f"{options.get('scheme', 'https')}://{endpoint}"
        config = Config(
            retries={"total_max_attempts": 1},  # store/outage.py retries, and says that it does
            connect_timeout=10,
            read_timeout=30,
            max_pool_connections=32,
            signature_version=None if keys else UNSIGNED,
            # Many S3-compatible servers refuse the newer checksums.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        is_verified = options.get("tls_verify_certificates", "").lower() not in ("0", "false")
        try:
            return self._session.create_client(
                "s3",
                options.get("region") or os.environ.get("AWS_REGION"),
                endpoint_url=endpoint,
                verify=options.get("tls_ca_file_path") if is_verified else False,
                aws_access_key_id=keys and keys.access_key,
                aws_secret_access_key=keys and keys.secret_key,
                aws_session_token=keys and keys.token,
                config=config,
            )
        except (exceptions.BotoCoreError, ValueError) as error:
            raise OSError(self._describe(error)) from None


def _in_background(function: Callable[[], Any]) -> Future[Any]:
    """Call `function` in a thread. An executor's thread would keep Python from exiting."""
    answer: Future[Any] = Future()

    def call() -> None:
        try:
            answer.set_result(function())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return answer


def client_for(options: dict[str, str]) -> Client:
    environment = frozenset(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    return _client(frozenset(options.items()), environment)


@cache
def _client(options: frozenset[tuple[str, str]], environment: frozenset[Any]) -> Client:
    """`environment` is only a key: a client reads the AWS variables when it is made."""
    try:
        return Client(dict(options))
    except (exceptions.BotoCoreError, exceptions.ClientError) as error:
        raise OSError(str(error)) from None
