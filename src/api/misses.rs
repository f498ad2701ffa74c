//! `GetMisses`.

use tonic::Status;

use crate::{
    cache::Cause,
    misses::{Entry, MAX_WINDOW_S, Report},
    proto::{CauseMisses, GetMissesRequest, GetMissesResponse, PlaceMisses, Rise},
    tenants::Handle,
};

const DEFAULT_WINDOW_S: u64 = 3600;

pub fn get(
    handle: &Handle,
    request: &GetMissesRequest,
    now_ms: u64,
) -> Result<GetMissesResponse, Status> {
    let window_s = match request.window_seconds.into() {
        0 => DEFAULT_WINDOW_S,
        seconds @ ..=MAX_WINDOW_S => seconds,
        _ => {
            return Err(Status::invalid_argument(
                "window_seconds must be at most a day, which is all that is kept",
            ));
        }
    };
    let status = handle.status();
    let mut report = Report::default();
    status.report_misses(&mut report, now_ms, window_s);
    let rise = report.rise().map(|rise| Rise {
        cause: rise.cause.number(),
        share: rise.share,
        earlier_share: rise.earlier_share,
        path: rise.path.unwrap_or_default().into(),
    });
    let adapter = status.stored.adapter.as_ref();
    Ok(GetMissesResponse {
        window_seconds: report.length_s.try_into().unwrap_or(u32::MAX),
        requests: report.tally().requests,
        previous_requests: report.previous.requests,
        causes: causes(&report),
        paths: report.paths().into_iter().map(place).collect(),
        hosts: report.hosts().into_iter().map(place).collect(),
        revalidations: report.tally().of(Cause::Revalidated).count,
        rise,
        caveat: adapter.map(|adapter| adapter.ratios_caveat.clone()).unwrap_or_default(),
    })
}

fn causes(report: &Report) -> Vec<CauseMisses> {
    let describe = |cause: Cause| CauseMisses {
        cause: cause.number(),
        fetches: report.tally().of(cause).count,
        bytes: report.tally().of(cause).bytes,
        previous_fetches: report.previous.of(cause).count,
        previous_bytes: report.previous.of(cause).bytes,
    };
    report.causes().into_iter().map(describe).collect()
}

fn place(Entry { cause, name, weight }: Entry) -> PlaceMisses {
    PlaceMisses {
        name: name.into(),
        cause: cause.number(),
        fetches: weight.fetches.round() as u64,
        bytes: weight.bytes.round() as u64,
    }
}

#[test]
fn the_api_has_each_cause_under_its_name() {
    for cause in Cause::all() {
        let of_api = crate::proto::Cause::try_from(cause.number()).unwrap();
        assert_eq!(of_api.as_str_name().to_lowercase(), format!("cause_{}", cause.name()));
        assert_eq!(Cause::from_number(cause.number()), Some(cause));
    }
}
