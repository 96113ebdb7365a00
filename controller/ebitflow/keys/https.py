"""What the service's three faces share: who is calling, and errors as ETSI GS QKD 014 has them."""

from aiohttp import web
from aiohttp.typedefs import Handler

from ebitflow import InputError, ServiceError
from ebitflow_api.service import web as http


def caller(request: web.Request) -> str:
    """The common name of the certificate that TLS has checked."""
    who = http.caller(request)
    return who.common_name if who else ""


def unauthorized(request: web.Request, wanted: str) -> ServiceError:
    return ServiceError(
        "PERMISSION_DENIED", f"this is for {wanted}, and the certificate is of {caller(request)!r}"
    )


async def read_body(request: web.Request, most_bytes: int) -> bytes:
    try:
        return await request.clone(client_max_size=most_bytes).read()
    except web.HTTPRequestEntityTooLarge:
        raise InputError(f"the body is over the limit of {most_bytes:,} bytes") from None
    except (web.RequestPayloadError, ConnectionError):
        raise InputError("the body is cut short or wrongly encoded") from None


@web.middleware
async def json_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        response = await handler(request)
    except InputError as error:
        response = web.json_response({"message": str(error)}, status=400)
    except ServiceError as error:
        status = 401 if error.code == "PERMISSION_DENIED" else 503
        response = web.json_response({"message": str(error)}, status=status)
    except web.HTTPClientError as error:
        response = web.json_response({"message": error.reason}, status=error.status)
    response.headers["Cache-Control"] = "no-store"
    return response
