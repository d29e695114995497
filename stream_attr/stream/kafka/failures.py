"""Tells the failures that a new Kafka client may not meet from those that will come again."""

from traceback import walk_tb

from aiokafka import errors

from stream_attr.errors import BrokerUnreachableError

# Only an operator can change these answers. aiokafka's `retriable` does not tell: it is also false for every error
# that merely ends a producer, such as being fenced.
_REFUSALS = (
    errors.AuthenticationFailedError,
    errors.AuthenticationMethodNotSupported,
    errors.SaslAuthenticationFailed,
    errors.ClusterAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TopicAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.DelegationTokenAuthorizationFailed,
    errors.InvalidTopicError,
    errors.InvalidTransactionTimeout,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
    errors.UnsupportedCodecError,
    errors.UnsupportedForMessageFormatError,
)


def is_refusal(error: BaseException) -> bool:
    return isinstance(error, _REFUSALS)


def is_transient(error: BaseException) -> bool:
    if isinstance(error, errors.KafkaError):
        return not is_refusal(error)
    if isinstance(error, BrokerUnreachableError | errors.IllegalOperation | TimeoutError | ConnectionError):
        return True
    # aiokafka asserts that its producer is usable, which a fenced one is not, and it lets some errors of sockets
    # through. Raised anywhere else, the same errors mean a bug or a failing disk.
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
    return isinstance(error, AssertionError | OSError) and any(name.startswith("aiokafka.") for name in modules)
