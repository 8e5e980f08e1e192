#include "server/front/postgres/guest.h"

#include <fmt/core.h>

#include <utility>

#include "absl/strings/escaping.h"
#include "server/front/postgres/errors.h"
#include "server/postgres/relay/message.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr Duration kLoginTime = 10s;
constexpr Duration kLeavingTime = 1s;
constexpr char kTlsHandshakeByte = 0x16;
constexpr std::size_t kMaxPasswordMessageBytes = 2048;
constexpr std::size_t kNonceBytes = 18;

enum AuthenticationCode : std::uint8_t { kAccepted = 0, kSasl = 10, kSaslNext, kSaslFinal };

Outgoing Authentication(AuthenticationCode code) { return std::move(Outgoing('R').Int32(code)); }

Failure SlowLogin() {
  return Transient(
      v1::FAILURE_CODE_TIMEOUT,
      fmt::format("The login was not complete after {}, or had to make way for others.",
                  FormatDuration(kLoginTime)),
      "Connect again.");
}

std::string Negotiation(const Startup& startup) {
  Outgoing message('v');
  message.Int32(kProtocol3).Int32(startup.unknown_options.size());
  for (const std::string& option : startup.unknown_options) message.Text(option);
  return message.Finish();
}

}  // namespace

Guest::Guest(Loop& loop, ClientSocket& socket)
    : socket_(socket), stream_(socket.stream()), wakeup_(loop) {
  stream_.OnReady([this] { wakeup_.Notify(); });
}

void Guest::Evict() {
  evicted_ = true;
  wakeup_.Notify();
}

// False once there is no more to wait for.
Task<bool> Guest::Wait() {
  stream_.Flush();
  if (evicted_ || !stream_.ending().empty() || Clock::now() >= deadline_) co_return false;
  co_await wakeup_.WaitUntil(deadline_);
  co_return true;
}

Guest::Outcome Guest::Stopped() const {
  return stream_.ending().empty() ? Outcome(SlowLogin()) : Outcome(Silent());
}

Task<std::optional<std::string>> Guest::Take(std::size_t count) {
  while (stream_.Peek(count).size() < count) {
    const bool more = co_await Wait();
    if (!more) co_return std::nullopt;
  }
  std::string taken(stream_.input().substr(0, count));
  stream_.Consume(count);
  co_return taken;
}

Task<std::optional<Guest::Outcome>> Guest::Encrypt(const TlsContext& context) {
  socket_.BeginTls(context);
  while (!stream_.Handshake()) {
    const bool more = co_await Wait();
    if (!more) co_return socket_.offered_http2() ? Outcome(SpeaksGrpc()) : Outcome(Silent());
  }
  co_return std::nullopt;
}

Task<std::optional<Guest::Outcome>> Guest::TakeDirectTls(const Access& access,
                                                         const std::function<TlsContext()>& tls) {
  std::optional<char> first;
  while (!(first = stream_.Sniff())) {
    const bool more = co_await Wait();
    if (!more) co_return Outcome(Silent());
  }
  if (first != kTlsHandshakeByte) co_return std::nullopt;
  if (!access.encrypts()) co_return Outcome(Silent());
  const TlsContext context = tls();
  std::optional<Outcome> failed = co_await Encrypt(context);
  if (failed || socket_.chose_postgres()) co_return failed;
  co_return Outcome(ProtocolViolation("A direct TLS connection must name \"postgresql\" by ALPN."));
}

Task<std::variant<std::string, Guest::Outcome>> Guest::Open(
    const Access& access, const std::function<TlsContext()>& tls) {
  std::optional<Outcome> failed = co_await TakeDirectTls(access, tls);
  if (failed) co_return *std::move(failed);
  // A client may ask once for each kind of encryption.
  for (int round = 0; round < 3; ++round) {
    const std::optional<std::string> head = co_await Take(4);
    if (!head) co_return Stopped();
    if (head == "PRI ") co_return Outcome(SpeaksGrpc());
    const std::size_t length = ReadInt32(*head);
    if (length < 8 || length > kMaxOpeningBytes) break;
    std::optional<std::string> body = co_await Take(length - 4);
    if (!body) co_return Stopped();
    const std::uint32_t code = ReadInt32(*body);
    if (code != kTlsOpening && code != kGssOpening) co_return *std::move(body);
    // Someone on the way could have put such bytes there, to be taken for the client's own.
    if (socket_.encrypted() || !stream_.input().empty())
      co_return ProtocolViolation("Data came between a request for encryption and its answer.");
    const bool encrypts = code == kTlsOpening && access.encrypts();
    stream_.Write(encrypts ? "S" : "N");
    stream_.Flush();
    if (!encrypts) continue;
    const TlsContext context = tls();
    failed = co_await Encrypt(context);
    if (failed) co_return *std::move(failed);
  }
  co_return ProtocolViolation("The connection did not open with a start-up message.");
}

Task<Fallible<std::string>> Guest::TakePassword() {
  const std::optional<std::string> head = co_await Take(kMessageHeadBytes);
  if (!head) co_return SlowLogin();
  const std::size_t size = MessageSize(*head);
  if (head->front() != 'p' || size < kMessageHeadBytes || size > kMaxPasswordMessageBytes)
    co_return ProtocolViolation("The client did not go on with SCRAM-SHA-256.");
  std::optional<std::string> body = co_await Take(size - kMessageHeadBytes);
  if (!body) co_return SlowLogin();
  co_return *std::move(body);
}

Task<Fallible<std::string>> Guest::ProveToken(const Access& access, const std::string& user) {
  ScramExchange scram(access.SaltOf(user), socket_.EndPoint(),
                      absl::Base64Escape(RandomBytes(kNonceBytes)));
  Outgoing offer = Authentication(kSasl);
  for (const std::string_view mechanism : scram.Mechanisms()) offer.Text(mechanism);
  stream_.Write(offer.Byte('\0').Finish());

  Fallible<std::string> first = co_await TakePassword();
  if (!first.ok()) co_return first;
  BodyReader fields(*first);
  const std::string_view mechanism = fields.Text();
  const absl::StatusOr<std::string> challenge = scram.TakeFirst(mechanism, fields.Value());
  if (!challenge.ok()) co_return ProtocolViolation(std::string(challenge.status().message()));
  stream_.Write(Authentication(kSaslNext).Bytes(*challenge).Finish());

  Fallible<std::string> last = co_await TakePassword();
  if (!last.ok()) co_return last;
  if (const absl::Status taken = scram.TakeFinal(*last); !taken.ok())
    co_return ProtocolViolation(std::string(taken.message()));
  for (const Tokens::Entry& token : access.TokensOf(user)) {
    const std::optional<std::string> signature = scram.Verify(token.scram);
    if (!signature) continue;
    stream_.Write(Authentication(kSaslFinal).Bytes(*signature).Finish());
    co_return token.digest;
  }
  co_return std::string();
}

Task<Guest::Outcome> Guest::LogIn(const Access& access, const Callers& callers,
                                  const std::string& database,
                                  const std::function<TlsContext()>& tls) {
  deadline_ = Clock::now() + kLoginTime;
  std::variant<std::string, Outcome> opened = co_await Open(access, tls);
  if (Outcome* ended = std::get_if<Outcome>(&opened)) co_return std::move(*ended);
  const std::string& body = std::get<std::string>(opened);
  BodyReader cancel(body);
  if (cancel.Int32() == kCancelOpening) {
    const CancelKey key{.process = cancel.Int32(), .secret = cancel.Int32()};
    co_return cancel.finished() ? Outcome(key) : Outcome(Silent());
  }
  Fallible<Startup> startup = ReadStartup(body);
  if (!startup.ok()) co_return std::move(startup.failure());
  if (access.encrypts() && !socket_.encrypted()) {
    co_return Permanent(v1::FAILURE_CODE_UNAUTHENTICATED, "This port takes only TLS connections.",
                        "Connect with sslmode=verify-full.");
  }
  if (startup->is_newer || !startup->unknown_options.empty()) stream_.Write(Negotiation(*startup));

  PortCredentials credentials{.user = startup->user, .certificate_name = socket_.CertificateName()};
  if (access.has_tokens()) {
    Fallible<std::string> token = co_await ProveToken(access, startup->user);
    // psql hangs up here, asks for the password, and connects again.
    if (!token.ok() && !stream_.ending().empty()) co_return Silent();
    if (!token.ok()) co_return std::move(token.failure());
    credentials.token_digest = std::move(*token);
  }
  Fallible<Caller> caller = access.Authenticate(credentials, callers);
  if (!caller.ok() && access.has_tokens() && credentials.token_digest.empty())
    co_return WithSqlstate(std::move(caller.failure()), "28P01");
  if (!caller.ok()) co_return std::move(caller.failure());
  stream_.Write(Authentication(kAccepted).Finish());
  if (startup->database != database) {
    co_return WithSqlstate(
        InvalidRequest(fmt::format("The database \"{}\" does not exist here, only \"{}\".",
                                   ClipUtf8(startup->database, 100), database),
                       "To reach or create another database, connect to PostgreSQL itself."),
        "3D000");
  }
  co_return Admitted{std::move(*caller), std::move(credentials), std::move(startup->settings)};
}

Task<> Guest::Leave() {
  deadline_ = Clock::now() + kLeavingTime;
  bool ended = false;
  for (bool more = true; more;) {
    stream_.Flush();
    if (stream_.unsent() == 0 && !std::exchange(ended, true)) socket_.EndOutput();
    const std::size_t unread = stream_.Peek(kInspectedBytes).size();
    stream_.Consume(unread);
    if (unread >= kInspectedBytes) break;  // it is not listening
    more = co_await Wait();
  }
}

}  // namespace pgkeel
