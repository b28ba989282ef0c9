//! Runs hyper behind a gate, on streams that are cut in every way.

use std::collections::VecDeque;
use std::convert::Infallible;

use arc_swap::ArcSwap;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use proptest::prelude::*;

use super::*;
use crate::config::Config;
use crate::semantics::testing::seeded;
use crate::server::gauge::Gauge;
use crate::server::timeouts::{Activity, Protocol, Timeouts};

const LONGEST_HEAD: usize = 8192;

/// A request as the service sees it.
#[derive(Clone, Debug, PartialEq)]
struct Seen {
    target: String,
    head: String,
    body: String,
}

#[derive(Debug, Default, PartialEq)]
struct Conversation {
    requests: Vec<Seen>,
    statuses: Vec<u16>,
}

/// Gives one piece for each read, and makes the reader wait between them, as TCP would.
struct Pieces {
    pieces: VecDeque<Bytes>,
    has_waited: bool,
    written: Arc<Mutex<Vec<u8>>>,
}

impl AsyncRead for Pieces {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.has_waited = !self.has_waited;
        if self.has_waited {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.pieces.retain(|piece| !piece.is_empty());
        if let Some(piece) = self.pieces.front_mut() {
            buffer.put_slice(&piece.split_to(piece.len().min(buffer.remaining())));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pieces {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.written.lock().extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// What comes of `sent` when it arrives cut at these offsets.
fn converse(sent: &[u8], cuts: impl IntoIterator<Item = usize>) -> Conversation {
    let mut cuts: Vec<_> = cuts.into_iter().chain([0, sent.len()]).collect();
    cuts.sort_unstable();
    let pieces = cuts
        .windows(2)
        .map(|ends| Bytes::copy_from_slice(&sent[ends[0]..ends[1]]));
    let written = Arc::<Mutex<Vec<u8>>>::default();
    let stream = Pieces {
        pieces: pieces.collect(),
        has_waited: false,
        written: written.clone(),
    };

    let requests = Mutex::new(Vec::new());
    let control = Arc::<GateControl>::default();
    let service = service_fn(|request: Request<Incoming>| {
        let head = control.begin_request(request.body());
        let is_chunked = request.body().size_hint().exact().is_none();
        let target = request.uri().to_string();
        let control = &control;
        let requests = &requests;
        async move {
            if let Ok(body) = request.into_body().collect().await {
                if is_chunked {
                    control.end_chunked_body();
                }
                let text = |bytes: Bytes| String::from_utf8_lossy(&bytes).into_owned();
                requests.lock().push(Seen {
                    target,
                    head: text(head),
                    body: text(body.to_bytes()),
                });
            }
            Ok::<_, Infallible>(Response::new(String::new()))
        }
    });
    let serve = async {
        let activity = Activity {
            timeouts: Arc::new(ArcSwap::from_pointee(Timeouts::new(&Config::default()))),
            requests: Gauge::default(),
            unfinished: Gauge::default(),
        };
        let stream = TimedStream::new(stream, Protocol::Http1, activity);
        let gate = Gate::new(stream, control.clone(), LONGEST_HEAD);
        let mut builder = http1::Builder::new();
        builder
            .half_close(true)
            .header_read_timeout(None)
            .max_header_size(LONGEST_HEAD);
        _ = builder.serve_connection(TokioIo::new(gate), service).await;
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build();
    runtime.unwrap().block_on(serve);

    let written = String::from_utf8(written.lock().clone()).unwrap();
    let status = |line: &str| line.strip_prefix("HTTP/1.")?.get(2..5)?.parse().ok();
    Conversation {
        requests: requests.into_inner(),
        statuses: written.lines().filter_map(status).collect(),
    }
}

#[derive(Clone, Copy, Debug)]
enum Framing {
    Length,
    Chunked { size: usize, has_trailer: bool },
}

/// A request as text, and what it means.
#[derive(Clone, Debug)]
struct Example {
    sent: String,
    meant: Seen,
}

fn example(path: &str, body: &str, framing: Framing, line_end: &str) -> Example {
    let (field, framed) = match framing {
        Framing::Length => (format!("Content-Length: {}", body.len()), body.to_owned()),
        Framing::Chunked { size, has_trailer } => {
            let mut framed = String::new();
            for chunk in body.as_bytes().chunks(size) {
                framed += &format!(
                    "{:x}\r\n{}\r\n",
                    chunk.len(),
                    str::from_utf8(chunk).unwrap()
                );
            }
            framed += if has_trailer {
                "0\r\nX-Sum: 1\r\n\r\n"
            } else {
                "0\r\n\r\n"
            };
            ("Transfer-Encoding: chunked".to_owned(), framed)
        }
    };
    let head = |target: &str, fold: &str| {
        format!(
            "POST {target} HTTP/1.1{line_end}x-A: 1{fold} 2{line_end}{field}{line_end}{line_end}"
        )
    };
    let target = path.replace(' ', "%20");
    Example {
        sent: head(path, line_end) + &framed,
        meant: Seen {
            head: head(&target, &" ".repeat(line_end.len())),
            target,
            body: body.to_owned(),
        },
    }
}

/// Bodies are made of what would be repaired, or would end a head, if it were taken for one.
fn any_example() -> impl Strategy<Value = Example> {
    let body = "(\r\n|\n|\r| a|\t|0|GET /x y HTTP/1[.]1){0,12}";
    let framing = prop_oneof![
        Just(Framing::Length),
        (1..30_usize, any::<bool>())
            .prop_map(|(size, has_trailer)| Framing::Chunked { size, has_trailer }),
    ];
    ("(\r\n|\n){0,2}", "/[a ]{0,4}z", body, framing, "\r?\n").prop_map(
        |(blank_lines, path, body, framing, line_end)| {
            let Example { sent, meant } = example(&path, &body, framing, &line_end);
            Example {
                sent: blank_lines + &sent,
                meant,
            }
        },
    )
}

fn joined(examples: &[Example]) -> (String, Conversation) {
    let sent = examples
        .iter()
        .map(|example| example.sent.as_str())
        .collect();
    let requests = examples
        .iter()
        .map(|example| example.meant.clone())
        .collect();
    (
        sent,
        Conversation {
            requests,
            statuses: vec![200; examples.len()],
        },
    )
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_way_of_cutting_a_stream_gives_the_same_requests(
        examples in prop::collection::vec(any_example(), 1..5),
        cuts in prop::collection::vec(any::<prop::sample::Index>(), 0..12),
    ) {
        let (sent, meant) = joined(&examples);
        let cuts = cuts.iter().map(|cut| cut.index(sent.len()));

        prop_assert_eq!(&converse(sent.as_bytes(), cuts), &meant);
        prop_assert_eq!(&converse(sent.as_bytes(), 0..sent.len()), &meant);
    }
}

#[test]
fn no_pair_of_nearby_cuts_changes_a_conversation() {
    let body = "a:\n  b\r\n\r\nGET /x y HTTP/1.1\r\n";
    let chunked = Framing::Chunked {
        size: 9,
        has_trailer: false,
    };
    let (sent, meant) = joined(&[
        example("/a", "", Framing::Length, "\r\n"),
        example("/b c", body, Framing::Length, "\r\n"),
        example("/d e", body, chunked, "\r\n"),
        example("/f g", "", Framing::Length, "\n"),
    ]);

    for first in 0..sent.len() {
        for second in first..sent.len().min(first + 5) {
            assert_eq!(
                converse(sent.as_bytes(), [first, second]),
                meant,
                "{first}, {second}"
            );
        }
    }
}

#[test]
fn another_protocol_is_refused_without_waiting_for_a_blank_line() {
    for sent in [
        &b"\x16\x03\x01\x02"[..],
        b"\x05\x01\0",
        b"SSH-2.0-x\r\n",
        b"GET /\r\n",
        b"\rGET",
    ] {
        assert_eq!(
            converse(sent, []).statuses,
            [400],
            "{}",
            sent.escape_ascii()
        );
        assert_eq!(converse(sent, 0..sent.len()).statuses, [400]);
    }
}

#[test]
fn a_head_passes_up_to_its_limit_and_no_further() {
    for (length, status) in [
        (LONGEST_HEAD, 200),
        (LONGEST_HEAD + 1, 431),
        (9 * LONGEST_HEAD, 431),
    ] {
        let start = "GET / HTTP/1.1\r\nA: ";
        let sent = format!("{start}{}\r\n\r\n", "b".repeat(length - start.len() - 4));
        for cut in [0, 100, LONGEST_HEAD - 1, LONGEST_HEAD] {
            assert_eq!(
                converse(sent.as_bytes(), [cut]).statuses,
                [status],
                "{length}, {cut}"
            );
        }
    }
}

#[test]
fn fuzzed_streams_give_the_same_requests_however_they_are_cut() {
    let chunked = Framing::Chunked {
        size: 4,
        has_trailer: true,
    };
    let (sent, _) = joined(&[
        example("/a b", "c\r\n d", chunked, "\r\n"),
        example("/e f", "g\n\n h", Framing::Length, "\r\n"),
        example("/i", "", Framing::Length, "\n"),
    ]);
    crate::base::fuzz::fuzz(&[sent.as_bytes()], |input| {
        let cuts = (0..input.len()).step_by(1 + input.len() % 7);
        assert_eq!(converse(input, cuts).requests, converse(input, []).requests);
    });
}
