// How a client connects, and how it runs a call.
#ifndef PGKEEL_OPTIONS_H_
#define PGKEEL_OPTIONS_H_

#include <chrono>
#include <map>
#include <optional>
#include <stop_token>
#include <string>

#include "pgkeel/v1/call.pb.h"

namespace pgkeel::inline client_library {

// How a call is repeated after a retryable failure. Each wait is the failure's retry_after plus a
// random time, up to a limit that doubles from `first_delay` to `max_delay`.
struct RetryPolicy {
  bool enabled = true;
  std::chrono::nanoseconds first_delay = std::chrono::milliseconds(25);
  std::chrono::nanoseconds max_delay = std::chrono::seconds(1);
  // A call with no timeout starts no attempt later than this. One with a timeout goes on to that.
  std::chrono::nanoseconds max_elapsed = std::chrono::seconds(5);
};

// The files are PEM. They are read again as they change, so rotation needs no restart.
struct TlsOptions {
  // Who may vouch for the service. Empty: the system's authorities.
  std::string ca_file;
  // The caller's own certificate and key: both, or neither.
  std::string cert_file;
  std::string key_file;
  // The name that the service's certificate must have. Empty: the address's host.
  std::string server_name;
};

struct ClientOptions {
  // "host:port", several of those separated by commas, or any other gRPC target.
  std::string address = "127.0.0.1:50051";
  // The longest wait for a connection to the service.
  std::chrono::nanoseconds connect_timeout = std::chrono::seconds(2);
  // After this much silence a call asks whether the service is alive, and fails if that question
  // too goes unanswered for as long.
  std::chrono::nanoseconds liveness_interval = std::chrono::seconds(5);
  // The longest silence that a call with no timeout accepts from a service that seems alive.
  // It is above the service's default limits, so that those fire first and say why.
  std::chrono::nanoseconds max_silence = std::chrono::minutes(11);
  // Spreads calls over every address, and over all that a name resolves to. False: calls go to
  // one replica for as long as it can be reached.
  bool round_robin = true;
  // Lets gRPC widen its flow-control window. Large results cross a distant link much faster, but
  // rows pile up in memory when they are read more slowly than they arrive.
  bool adaptive_window = false;
  RetryPolicy retry;
  // Gives a new key to each Query and atomic Batch that has none and is not read-only.
  bool generate_keys = false;
  // Unset: no encryption.
  std::optional<TlsOptions> tls;
  // A bearer token, or a file that holds one and is read again as it changes.
  std::string token;
  std::string token_file;
  // Queries and batches that run at the same time share a stream. False: each is a gRPC call of its
  // own, as a proxy that balances or authorizes call by call needs.
  bool multiplex = true;
};

struct CallOptions {
  // For the whole call, stream or transaction, with connecting and retries.
  // Unset: the service chooses.
  std::optional<std::chrono::nanoseconds> timeout;
  bool read_only = false;
  v1::Isolation isolation = v1::ISOLATION_UNSPECIFIED;
  // PostgreSQL settings for this call alone.
  std::map<std::string, std::string> settings;
  // The service logs the call as a possible leak when it holds a connection for longer.
  std::optional<std::chrono::nanoseconds> leak_detection_timeout;
  // Cancels the call from any thread.
  std::stop_token stop;
  // Query and atomic Batch: the write is applied at most once, however often it is sent.
  std::string idempotency_key;
  // With a key: while the database is away, the service keeps the write on its disk. The call then
  // succeeds with WRITE_STATE_BUFFERED and no result.
  bool buffer_if_unavailable = false;
  // These replace the client's `generate_keys` and `retry` for this call.
  std::optional<bool> generate_key;
  std::optional<RetryPolicy> retry;
  // With `read_only` and ISOLATION_SERIALIZABLE: waits for a snapshot that cannot lose a conflict.
  bool deferrable = false;
  // Query and the batches: the rows come as text in Result::packed, for a PackedReader.
  bool packed_rows = false;
  // True: while the database is away, the call waits for it within its timeout. False: it fails at
  // once. Unset: the service's PGKEEL_WAIT_FOR_DATABASE decides.
  std::optional<bool> wait_for_database;
  // A W3C trace context. The service's span becomes its child, and the log and the list of calls
  // have its trace id.
  std::string traceparent;
  // Of a Session: when it keeps its connection between transactions.
  v1::Pinning pinning = v1::PINNING_UNSPECIFIED;
};

// How Client::RunInTransaction repeats a transaction that lost a conflict. Each wait is random,
// up to a limit that doubles from `first_delay` to `max_delay`.
struct RerunPolicy {
  int max_attempts = 32;
  std::chrono::nanoseconds first_delay = std::chrono::milliseconds(4);
  std::chrono::nanoseconds max_delay = std::chrono::milliseconds(500);
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_OPTIONS_H_
