#include "tests/support/wire_client.h"

#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <sstream>
#include <stdexcept>

#include "absl/strings/escaping.h"

namespace pgkeel::test {
namespace wire_message {
namespace {

std::string Ended(const std::string& text) { return text + '\0'; }

}  // namespace

std::string Int16(int number) { return Int32(number).substr(2); }

std::string Int32(std::size_t number) {
  std::string bytes;
  for (int shift = 24; shift >= 0; shift -= 8) bytes += static_cast<char>(number >> shift);
  return bytes;
}

std::string Opening(const std::string& body) { return Int32(body.size() + 4) + body; }
std::string Typed(char type, const std::string& body) { return type + Opening(body); }

std::string Startup(const std::map<std::string, std::string>& parameters, std::uint32_t version) {
  std::string body = Int32(version);
  for (const auto& [name, value] : parameters) body += Ended(name) + Ended(value);
  return Opening(Ended(body));
}

std::string Simple(const std::string& sql) { return Typed('Q', Ended(sql)); }

std::string Parse(const std::string& name, const std::string& sql,
                  const std::vector<std::uint32_t>& types) {
  std::string body = Ended(name) + Ended(sql) + Int16(static_cast<int>(types.size()));
  for (const std::uint32_t type : types) body += Int32(type);
  return Typed('P', body);
}

std::string Bind(const std::string& portal, const std::string& statement,
                 const std::vector<std::string>& values, const std::vector<int>& result_formats) {
  std::string body = Ended(portal) + Ended(statement) + Int16(0);
  body += Int16(static_cast<int>(values.size()));
  for (const std::string& value : values) body += Int32(value.size()) + value;
  body += Int16(static_cast<int>(result_formats.size()));
  for (const int format : result_formats) body += Int16(format);
  return Typed('B', body);
}

std::string Describe(char kind, const std::string& name) { return Typed('D', kind + Ended(name)); }
std::string Execute(const std::string& portal, int rows) {
  return Typed('E', Ended(portal) + Int32(rows));
}
std::string Close(char kind, const std::string& name) { return Typed('C', kind + Ended(name)); }
std::string Sync() { return Typed('S', ""); }
std::string Flush() { return Typed('H', ""); }

std::string Extended(const std::string& sql, const std::vector<std::string>& values) {
  return Parse("", sql) + Bind("", "", values) + Execute("");
}

}  // namespace wire_message

namespace {

std::uint32_t WireNumber(std::string_view bytes) {
  std::uint32_t number = 0;
  for (const char byte : bytes.substr(0, 4))
    number = number << 8 | static_cast<unsigned char>(byte);
  return number;
}

std::string TextAt(const std::string& body, std::size_t at) {
  return body.substr(at, body.find('\0', at) - at);
}

bool BecomesReady(const Descriptor& socket, std::int16_t events, std::chrono::nanoseconds bound) {
  pollfd watched{.fd = socket.get(), .events = events};
  return poll(&watched, 1, static_cast<int>(bound / 1ms)) > 0;
}

}  // namespace

std::string WireMessage::Field(char code) const {
  for (std::size_t at = 0; at + 1 < body.size(); at += TextAt(body, at).size() + 1) {
    if (body[at] == code) return TextAt(body, at + 1);
  }
  return "";
}

std::ostream& operator<<(std::ostream& stream, const WireMessage& message) {
  if (message.type == 0) return stream << "(closed)";
  return stream << message.type << ' ' << absl::CEscape(message.body.substr(0, 600));
}

v1::Outcome WireAnswer::outcome() const {
  if (ok()) return v1::OUTCOME_COMMITTED;
  return sqlstate.empty() || sqlstate == "08007" ? v1::OUTCOME_UNKNOWN : v1::OUTCOME_ROLLED_BACK;
}

std::string WireAnswer::Text() const {
  std::optional<std::string> cell;
  std::string tag;
  for (const WireMessage& message : messages) {
    if (message.type == 'C') tag = TextAt(message.body, 0);
    if (message.type != 'D' || message.body.size() < 6) continue;
    const std::uint32_t size = WireNumber(message.body.substr(2, 4));
    cell = size == UINT32_MAX ? "NULL" : message.body.substr(6, size);
  }
  if (ok()) return cell.value_or(tag);
  std::ostringstream whole;
  whole << *this;
  return whole.str();
}

std::ostream& operator<<(std::ostream& stream, const WireAnswer& answer) {
  for (std::size_t i = 0; i < answer.messages.size() && i < 30; ++i)
    stream << "[" << answer.messages[i] << "] ";
  return stream;
}

WireClient::WireClient(int port) : port_(port), socket_(ConnectTo(port)) {}

WireClient::WireClient(int port, const std::map<std::string, std::string>& parameters)
    : WireClient(port) {
  const WireAnswer answer = Exchange(wire_message::Startup(parameters));
  if (!answer.ok()) throw std::runtime_error("the login failed: " + answer.Text());
}

bool WireClient::Send(const std::string& bytes, std::chrono::nanoseconds bound) {
  for (std::size_t at = 0; at < bytes.size();) {
    if (!BecomesReady(socket_, POLLOUT, bound)) return false;
    const ssize_t sent = send(socket_.get(), bytes.data() + at, bytes.size() - at, MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN) return false;
    at += std::max<ssize_t>(sent, 0);
  }
  return true;
}

bool WireClient::Fill(std::size_t count, std::chrono::nanoseconds bound) {
  if (input_.size() - taken_ < count) input_.erase(0, std::exchange(taken_, 0));
  while (input_.size() - taken_ < count) {
    if (closed_ || !BecomesReady(socket_, POLLIN, bound)) return false;
    std::array<char, 65536> buffer;
    const ssize_t received = recv(socket_.get(), buffer.data(), buffer.size(), 0);
    closed_ = received == 0 || (received < 0 && errno != EAGAIN);
    input_.append(buffer.data(), std::max<ssize_t>(received, 0));
  }
  return true;
}

std::string WireClient::Receive(std::size_t count, std::chrono::nanoseconds bound) {
  Fill(count, bound);
  std::string bytes = input_.substr(taken_, count);
  taken_ += bytes.size();
  return bytes;
}

WireMessage WireClient::Next(std::chrono::nanoseconds bound) {
  if (!Fill(5, bound) || !Fill(1 + WireNumber(std::string_view(input_).substr(taken_ + 1)), bound))
    return {.type = closed_ ? '\0' : '?'};
  const std::string head = Receive(5);
  WireMessage message{.type = head[0], .body = Receive(WireNumber(head.substr(1)) - 4)};
  if (message.type == 'K') key_ = message.body;
  if (message.type == 'S') {
    const std::string name = TextAt(message.body, 0);
    reported_[name] = TextAt(message.body, name.size() + 1);
  }
  return message;
}

WireAnswer WireClient::Await() {
  WireAnswer answer;
  while (true) {
    const WireMessage& message = answer.messages.emplace_back(Next());
    if (message.type == 'E' && answer.sqlstate.empty()) {
      answer.sqlstate = message.Field('C');
      answer.error = message.Field('M');
    }
    if (message.type == 'Z') answer.status = message.body.at(0);
    if (message.type == 'Z' || message.type == 0 || message.type == '?') return answer;
  }
}

WireAnswer WireClient::Exchange(const std::string& bytes) {
  Send(bytes);
  return Await();
}

void WireClient::Cancel() const {
  WireClient other(port_);
  other.Send(wire_message::Opening(wire_message::Int32(80877102) + key_));
  if (other.Next().type != 0) throw std::runtime_error("a cancel's connection was not closed");
}

}  // namespace pgkeel::test
