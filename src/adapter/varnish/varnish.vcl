# For evictd. Include this after your backends and before your own subroutines, and start varnishd with
#   -s {storage}=malloc,{store_mib}m -p vsl_mask=+ExpKill -p vsl_reclen=4084b
import std;

acl evictd {{
    "127.0.0.1";
    "::1";
}}

sub vcl_recv {{
    if (req.method == "PURGE") {{
        if (client.ip !~ evictd) {{
            return (synth(403));
        }}
        if (req.http.host == "{probe_host}") {{
            return (synth(200, "evictd " + storage.{storage}.used_space + " " + storage.{storage}.free_space));
        }}
        return (purge);
    }}
}}

sub vcl_hash {{
    std.log("evictd-key:" + req.http.host + req.url);
}}

sub vcl_backend_fetch {{
    std.log("evictd-key:" + bereq.http.host + bereq.url);
}}

sub vcl_deliver {{
    std.log("evictd-type:" + regsub(resp.http.content-type + "", "^([\w.+/-]*).*$", "\1"));
}}
