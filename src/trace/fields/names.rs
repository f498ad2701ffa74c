//! What each field is called in the logs that people have.
//!
//! Names are compared in lower case, without punctuation, and the earlier in a list wins.

use super::Field::{self, *};

pub struct Names {
    pub field: Field,
    /// Taken even if the values look wrong, so that the error is about them.
    pub sure: &'static str,
    /// Taken only if the values look right. `*` stands for any text.
    pub likely: &'static str,
    /// Parts that rule out a name which is not listed in full.
    pub never: &'static str,
}

/// In the order in which fields pick their columns.
pub const NAMES: &[Names] = &[
    Names {
        field: Key,
        sure: "key cachekey url requesturl urlfull urloriginal requesturi clientrequesturi",
        likely: "request requestline httprequest req uri csuri csuristem path requestpath clientrequestpath urlpath \
            objid objectid object obj hashedpathquery hashedhostpathquery *url *uri *path *key file filename resource id name",
        never: "refer upstream redirect logfile script",
    },
    Names {
        field: Size,
        sure: "size sizebytes bodybytessent bytes objsize objectsize",
        likely: "responsebodysize responsebodybytes edgeresponsebodybytes edgeresponsebytes downstreamcontentsize bytessent sentbytes scbytes \
            responsesize responsebytes responselength length len contentlength *bodybytes* *respbytes *bytesout *bytes* *size* *length",
        never: "req recv receiv fill bytesread bytesin inbytes csbytes header upstream origin keysize upload",
    },
    Names {
        field: Time,
        sure: "time timestamp ts datetime times timems timeunixms timestampms unixtime epoch clocktime relativeunix",
        likely: "msec timeiso8601 timelocal startutc starttime edgestarttimestamp date *time* *date* *",
        never: "modified expire",
    },
    Names { field: Date, sure: "", likely: "date day *date*", never: "" },
    Names {
        field: Host,
        sure: "",
        likely: "cacheidentifier vhost host httphost requesthost clientrequesthost xhostheader cshost authority urldomain virtualhost domain servername \
            *host *domain site bucket",
        never: "remote upstream clienthost origin refer source backend peer proxyhost agent",
    },
    Names {
        field: Query,
        sure: "",
        likely: "query args querystring querystr csuriquery *query",
        never: "",
    },
    Names {
        field: Method,
        sure: "",
        likely: "method requestmethod csmethod *method verb *",
        never: "",
    },
    Names {
        field: Status,
        sure: "",
        likely: "status statuscode scstatus edgeresponsestatus downstreamstatus responsecode *status *statuscode *code response *status*",
        never: "upstream origin backend target substatus win32",
    },
    Names {
        field: CacheStatus,
        sure: "",
        likely: "cachestatus upstreamcachestatus xedgeresulttype *cachestatus *hit *miss *cache* *",
        never: "control",
    },
    Names {
        field: CacheControl,
        sure: "",
        likely: "senthttpcachecontrol upstreamhttpcachecontrol cachecontrol *cachecontrol",
        never: "req httpcachecontrol",
    },
    Names {
        field: Range,
        sure: "",
        likely: "slicerange *contentrange range *range scrangestart",
        never: "ifrange",
    },
    Names { field: ObjectSize, sure: "", likely: "objectsize", never: "" },
    Names {
        field: FetchTime,
        sure: "",
        likely: "originresponsedurationms turnaroundtimemsec fetchtimems fetchms fetchtime fetchtimes latency latencyms latencys elapsed elapsedms upstreamresponsetime duration \
            durationms durationus responsetime responsetimems requesttime rt timetaken timefirstbyte",
        never: "",
    },
    Names {
        field: ContentType,
        sure: "",
        likely: "contenttype *contenttype mime mimetype type",
        never: "req",
    },
    Names { field: TtlMs, sure: "ttlms", likely: "", never: "" },
    Names { field: Hops, sure: "hops", likely: "", never: "" },
    Names { field: ContentEncoding, sure: "", likely: "*contentencoding", never: "req" },
    Names { field: Vary, sure: "", likely: "*vary", never: "" },
    Names { field: SetCookie, sure: "", likely: "*setcookie", never: "" },
    Names { field: User, sure: "", likely: "remoteuser csusername *authorization", never: "" },
    Names { field: Termination, sure: "", likely: "*terminationstate", never: "" },
    Names { field: FromClient, sure: "", likely: "*receivedfromclient *isedge", never: "" },
    Names {
        field: Server,
        sure: "",
        likely: "xedgelocation edgecolocode edgecoloid edgeip pop edge edgeid server serverid serveridentity \
            serverhostname scomputername hostname node nodename pod podname instance member",
        never: "upstream origin backend header client",
    },
    Names {
        field: Client,
        sure: "",
        likely: "remoteaddr clientip cip cliip remoteip clientaddr client",
        never: "",
    },
    Names { field: UserAgent, sure: "", likely: "*useragent ua agent", never: "" },
    Names { field: AcceptEncoding, sure: "", likely: "*acceptencoding", never: "" },
    Names { field: AcceptLanguage, sure: "", likely: "*acceptlanguage acclang", never: "" },
    Names { field: Cookie, sure: "", likely: "*cookie *cookies", never: "set" },
    Names { field: Etag, sure: "", likely: "*etag *lastmodified", never: "" },
];

/// What search engines and log services put a record's own fields under.
const ENVELOPES: [&str; 6] =
    ["_source.", "fields.", "properties.", "jsonPayload.", "attributes.", "httpRequest."];

pub fn plain(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

impl Names {
    /// Whether a name of this rank was only found by a pattern.
    pub fn is_guess(&self, rank: usize) -> bool {
        let listed = self.sure.split_ascii_whitespace().chain(self.likely.split_ascii_whitespace());
        listed.skip(rank / 2).take(1).any(|own| own.contains('*'))
    }

    /// How well a name fits, the lower the better, and whether it is a sure one.
    ///
    /// The last step of a JSON path counts as its name.
    pub fn rank(&self, name: &str) -> Option<(usize, bool)> {
        let name = ENVELOPES.iter().fold(name, |name, own| name.strip_prefix(own).unwrap_or(name));
        // A name such as `_id` is the log store's own field, and not the request's key.
        if name.starts_with('_') && self.field == Key {
            return None;
        }
        let (whole, last) = (plain(name), plain(name.rsplit('.').next().unwrap_or(name)));
        let listed =
            || self.sure.split_ascii_whitespace().chain(self.likely.split_ascii_whitespace());
        if let Some(at) = listed().position(|own| own == whole) {
            return Some((2 * at, at < self.sure.split_ascii_whitespace().count()));
        }
        let matches = |pattern: &str| match (pattern.strip_prefix('*'), pattern.ends_with('*')) {
            (Some(part), true) => whole.contains(part.trim_end_matches('*')),
            (Some(end), false) => whole.ends_with(end),
            (None, _) => pattern == last,
        };
        if self.never.split_ascii_whitespace().any(|part| whole.contains(part)) {
            return None;
        }
        listed().position(matches).map(|at| (2 * at + 1, false))
    }
}

/// How many microseconds a duration's unit has, going by its name and by whether it has decimals.
pub fn unit_us(name: &str, has_decimals: bool, is_json: bool) -> f64 {
    let own = plain(name.rsplit('.').next().unwrap_or(name));
    match &*own {
        _ if name == "Duration" && is_json || name == "event.duration" || own.ends_with("ns") => {
            1e-3
        }
        _ if own.ends_with("ms") || own.ends_with("millis") => 1e3,
        _ if own.ends_with("us") || own.ends_with("micros") => 1.0,
        "requesttime" | "upstreamresponsetime" | "rt" | "timefirstbyte" => 1e6,
        "timetaken" if has_decimals => 1e6,
        _ if own.ends_with('s') || has_decimals && is_json => 1e6,
        _ => 1e3,
    }
}
