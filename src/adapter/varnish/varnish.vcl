# For evictd. Include this before your own subroutines, and give varnishd these flags:
#   -s {storage}=malloc,{store_mib}m -p vsl_mask=+ExpKill,+Hash -p vsl_reclen=4084b -p nuke_limit=10000
# Keep your own storage if it is at least that large, or pass --capacity auto.
#
# It takes requests only from the adapter's own address, which no client or proxy has.
import blob;
import purge as evictd_purge;
import std as evictd_std;

acl evictd_adapter {{
    "{own_address}";
}}

sub vcl_init {{
    new evictd_lease = blob.blob(IDENTITY, "" + evictd_std.integer(real=evictd_std.random(0, 999999999999)));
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
    evictd_std.log("evictd-hash:" + blob.encode(HEX, blob=bereq.hash));
    evictd_std.log("evictd-lease:" + evictd_lease.encode(IDENTITY));
    if (remote.ip ~ evictd_adapter) {{
        return (error(200, "evictd"));
    }}
}}

# While the adapter runs, an object that may not fit goes to Transient, so that Varnish evicts nothing for
# it. The adapter counts it all the same, and makes room. Transient never takes more than the storage does,
# so a reply of unknown length goes there only if Transient has a size of its own.
sub vcl_backend_response {{
    if (!bereq.uncacheable
        && evictd_std.file_exists("{lease_prefix}" + evictd_lease.encode(IDENTITY) + "-" + evictd_std.integer(time=now))) {{
        if (beresp.http.Content-Length && !beresp.do_gunzip) {{
            if (beresp.storage.free_space < evictd_std.bytes(beresp.http.Content-Length + "B", 0B) * 2 + 16KB
                && storage.Transient.used_space + evictd_std.bytes(beresp.http.Content-Length + "B", 1TB)
                    < beresp.storage.used_space + beresp.storage.free_space
                && storage.Transient.free_space > evictd_std.bytes(beresp.http.Content-Length + "B", 1TB) * 2) {{
                call evictd_overflow;
            }}
        }} else if (beresp.storage.free_space < 16MB && beresp.storage.free_space * 4 < beresp.storage.used_space
            && storage.Transient.free_space < 1TB && storage.Transient.free_space > storage.Transient.used_space) {{
            call evictd_overflow;
        }}
    }}
}}

sub evictd_overflow {{
    set beresp.storage = storage.Transient;
    evictd_std.log("evictd-overflow");
}}

# An object for --check to store and evict.
sub vcl_backend_error {{
    if (remote.ip ~ evictd_adapter) {{
        set beresp.ttl = 1m;
        set beresp.body = "evictd";
        return (deliver);
    }}
}}
