# For evictd. Include this before your own subroutines, and give varnishd these flags:
#   -s {storage}=malloc,{store_mib}m -p vsl_mask=+ExpKill,+Hash -p vsl_reclen=4084b
# Keep your own storage if it is at least that large, or pass --capacity auto.
#
# It acts only on connections from the adapter's own address, which no client or proxy has.
import blob as evictd_blob;
import purge as evictd_purge;
import std as evictd_std;

acl evictd_adapter {{
    "{own_address}";
}}

sub vcl_recv {{
    if (remote.ip ~ evictd_adapter) {{
        if (req.method == "EVICTD-BAN") {{
            if (evictd_std.ban(req.http.evictd-ban)) {{
                return (synth(200, "evictd"));
            }}
            return (synth(400, "evictd"));
        }}
        set req.hash_ignore_busy = true;
        set req.hash_always_miss = req.method != "EVICTD-FIND";
        return (hash);
    }}
}}

# The adapter names an object by the strings that were hashed for it.
sub vcl_hash {{
    if (remote.ip ~ evictd_adapter) {{
{hash_lines}        return (lookup);
    }}
}}

sub vcl_hit {{
    if (remote.ip ~ evictd_adapter) {{
        return (synth(200, "evictd"));
    }}
}}

sub vcl_pass {{
    if (remote.ip ~ evictd_adapter) {{
        return (synth(404, "evictd"));
    }}
}}

sub vcl_miss {{
    if (remote.ip ~ evictd_adapter) {{
        if (req.method == "GET") {{
            return (fetch);
        }}
        if (req.method == "EVICTD" && evictd_purge.hard() > 0) {{
            return (synth(200, "evictd"));
        }}
        return (synth(404, "evictd"));
    }}
}}

sub vcl_synth {{
    if (remote.ip ~ evictd_adapter) {{
        return (deliver);
    }}
}}

sub vcl_deliver {{
    if (remote.ip ~ evictd_adapter) {{
        return (deliver);
    }}
}}

sub vcl_backend_fetch {{
    evictd_std.log("evictd-hash:" + evictd_blob.encode(HEX, blob=bereq.hash));
    if (remote.ip ~ evictd_adapter) {{
        return (error(200, "evictd"));
    }}
}}

# An object for --check to store and evict.
sub vcl_backend_error {{
    if (remote.ip ~ evictd_adapter) {{
        set beresp.ttl = 1m;
        set beresp.body = "evictd";
        return (deliver);
    }}
}}
