"""GStreamer's RTSP server, for the system's Python: rtsp_server.py PORT WxH USER PASSWORD

It serves colour bars at /camera on loopback, and prints its port once it listens. With no
arguments it only encodes one frame, and fails if a binding or a plugin is missing.
"""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtspServer  # noqa: E402

PIPELINE = (
    "videotestsrc name=bars is-live=true"
    " ! video/x-raw,format=I420,width={},height={},framerate=15/1"
    " ! x264enc tune=zerolatency speed-preset=ultrafast key-int-max=15"
    " ! rtph264pay name=pay0 pt=96"
)
SERVER_ELEMENTS = "rtpbin", "udpsink", "udpsrc", "appsink", "appsrc"


def try_the_plugins():
    for name in SERVER_ELEMENTS:
        if not Gst.ElementFactory.make(name):
            sys.exit(f"it has no element {name}")
    pipeline = Gst.parse_launch(PIPELINE.format(64, 48) + " ! fakesink")
    pipeline.get_by_name("bars").set_property("num-buffers", 1)
    pipeline.set_state(Gst.State.PLAYING)
    ends = Gst.MessageType.EOS | Gst.MessageType.ERROR
    message = pipeline.get_bus().timed_pop_filtered(Gst.CLOCK_TIME_NONE, ends)
    pipeline.set_state(Gst.State.NULL)
    if message.type == Gst.MessageType.ERROR:
        sys.exit(message.parse_error()[0].message)


Gst.init(None)
if not sys.argv[1:]:
    try_the_plugins()
    sys.exit()

port, size, user, password = sys.argv[1:]
factory = GstRtspServer.RTSPMediaFactory()
factory.set_launch(f"( {PIPELINE.format(*size.split('x'))} )")
permissions = GstRtspServer.RTSPPermissions()
for permission in ("media.factory.access", "media.factory.construct"):
    permissions.add_permission_for_role("viewer", permission, True)
factory.set_permissions(permissions)
token = GstRtspServer.RTSPToken()
token.set_string("media.factory.role", "viewer")
logins = GstRtspServer.RTSPAuth()
logins.add_basic(GstRtspServer.RTSPAuth.make_basic(user, password), token)

server = GstRtspServer.RTSPServer(address="127.0.0.1", service=port)
server.set_auth(logins)
server.get_mount_points().add_factory("/camera", factory)
if not server.attach(None):
    sys.exit("the port is taken")
print(server.get_bound_port(), flush=True)
GLib.MainLoop().run()
