# For evictd. Include this before your own subroutines, and give varnishd these flags:
#   -s s0=malloc,6m -p vsl_mask=+ExpKill,+Hash -p vsl_reclen=4084b
# Keep your own storage if it is at least that large, or pass --capacity auto.
#
# It acts only on connections from the adapter's own address, which no client or proxy has.
import blob as evictd_blob;
import purge as evictd_purge;
import std as evictd_std;

acl evictd_adapter {
    "127.69.86.68";
}

sub vcl_recv {
    if (remote.ip ~ evictd_adapter) {
        set req.hash_ignore_busy = true;
        set req.hash_always_miss = req.method != "EVICTD-FIND";
        return (hash);
    }
}

# The adapter names an object by the strings that were hashed for it.
sub vcl_hash {
    if (remote.ip ~ evictd_adapter) {
        if (req.http.evictd-1) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-1)); }
        if (req.http.evictd-2) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-2)); }
        if (req.http.evictd-3) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-3)); }
        if (req.http.evictd-4) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-4)); }
        if (req.http.evictd-5) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-5)); }
        if (req.http.evictd-6) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-6)); }
        if (req.http.evictd-7) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-7)); }
        if (req.http.evictd-8) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-8)); }
        if (req.http.evictd-9) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-9)); }
        if (req.http.evictd-10) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-10)); }
        if (req.http.evictd-11) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-11)); }
        if (req.http.evictd-12) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-12)); }
        if (req.http.evictd-13) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-13)); }
        if (req.http.evictd-14) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-14)); }
        if (req.http.evictd-15) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-15)); }
        if (req.http.evictd-16) { hash_data(evictd_blob.transcode(URL, encoded=req.http.evictd-16)); }
        return (lookup);
    }
}

sub vcl_hit {
    if (remote.ip ~ evictd_adapter) {
        return (synth(200, "evictd"));
    }
}

sub vcl_pass {
    if (remote.ip ~ evictd_adapter) {
        return (synth(404, "evictd"));
    }
}

sub vcl_miss {
    if (remote.ip ~ evictd_adapter) {
        if (req.method == "GET") {
            return (fetch);
        }
        if (req.method == "EVICTD" && evictd_purge.hard() > 0) {
            return (synth(200, "evictd"));
        }
        return (synth(404, "evictd"));
    }
}

sub vcl_synth {
    if (remote.ip ~ evictd_adapter) {
        return (deliver);
    }
}

sub vcl_deliver {
    if (remote.ip ~ evictd_adapter) {
        return (deliver);
    }
}

sub vcl_backend_fetch {
    evictd_std.log("evictd-hash:" + evictd_blob.encode(HEX, blob=bereq.hash));
    if (remote.ip ~ evictd_adapter) {
        return (error(200, "evictd"));
    }
}

# An object for --check to store and evict.
sub vcl_backend_error {
    if (remote.ip ~ evictd_adapter) {
        set beresp.ttl = 1m;
        set beresp.body = "evictd";
        return (deliver);
    }
}
