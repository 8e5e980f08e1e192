#include "tests/support/flood.h"

#include <csignal>
#include <stdexcept>
#include <utility>

#include "tests/support/expectations.h"

namespace pgkeel::test {
namespace {

constexpr int kFloodConnections = 4;
const std::size_t kMemoryCap = 1536 * kMiB + kMemorySlack;

void Prepare(grpc::ClientContext& context, const std::string& token,
             std::chrono::nanoseconds deadline) {
  SetDeadline(context, deadline);
  if (!token.empty()) context.AddMetadata("authorization", "Bearer " + token);
}

}  // namespace

grpc::ByteBuffer Encoded(const google::protobuf::Message& message) {
  const grpc::Slice bytes(message.SerializeAsString());
  return {&bytes, 1};
}

grpc::ByteBuffer Zeros(std::size_t mebibytes) {
  const std::vector<grpc::Slice> slices(mebibytes, grpc::Slice(std::string(kMiB, '\0')));
  return {slices.data(), slices.size()};
}

std::shared_ptr<grpc::Channel> Dial(const std::string& address, const std::string& authority,
                                    grpc::ChannelArguments arguments) {
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  return grpc::CreateCustomChannel(
      "ipv4:" + address,
      authority.empty() ? grpc::InsecureChannelCredentials() : grpc::SslCredentials({authority}),
      arguments);
}

Flood::Flood(const std::string& address, const grpc::ByteBuffer& message,
             const FloodOptions& options)
    : reading_(options.reads) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, 0);  // or gRPC would take the answers unasked
  std::vector<std::shared_ptr<grpc::Channel>> channels(kFloodConnections);
  for (auto& channel : channels) channel = Dial(address, options.authority, arguments);
  for (int i = 0; i < options.calls; ++i) {
    grpc::ClientContext& context = contexts_.emplace_back();
    Prepare(context, options.token, 2min);
    context.set_compression_algorithm(options.compression);
    threads_.emplace_back(
        [this, &context, message, path = options.path, channel = channels[i % kFloodConnections]] {
          const grpc::internal::RpcMethod method(path, grpc::internal::RpcMethod::SERVER_STREAMING);
          const std::unique_ptr<grpc::ClientReader<grpc::ByteBuffer>> reader(
              grpc::internal::ClientReaderFactory<grpc::ByteBuffer>::Create(channel.get(), method,
                                                                            &context, message));
          reading_.wait(false);
          for (grpc::ByteBuffer answer; reader->Read(&answer);) answer.Clear();
          Ending ending(reader->Finish());
          const std::lock_guard lock(mutex_);
          endings_.push_back(std::move(ending));
        });
  }
}

Flood::~Flood() {
  for (grpc::ClientContext& context : contexts_) context.TryCancel();
  Await();
}

std::vector<Ending> Flood::Endings() const {
  const std::lock_guard lock(mutex_);
  return endings_;
}

std::vector<Ending> Flood::Await() {
  reading_ = true;
  reading_.notify_all();
  threads_.clear();
  return Endings();
}

Bystander::Bystander(Server& server, std::string token, const std::string& authority)
    : server_(server),
      token_(std::move(token)),
      stub_(v1::DatabaseService::NewStub(Dial(server.address(), authority))) {
  Round();
  cap_ = std::jthread([this](const std::stop_token& stop) {
    try {
      while (!stop.stop_requested() && server_.process().ResidentBytes() < kMemoryCap) {
        std::this_thread::sleep_for(20ms);
      }
    } catch (const std::runtime_error&) {
      return;  // it has ended by itself, which the calls will show
    }
    if (!stop.stop_requested()) server_.Signal(SIGKILL);
  });
  caller_ = std::jthread([this](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      Round();
      std::this_thread::sleep_for(10ms);
    }
  });
}

std::vector<std::string> Bystander::Stop() {
  caller_ = {};
  Round();
  return complaints_;
}

void Bystander::Round() {
  grpc::ClientContext asking;
  Prepare(asking, token_, kPatience);
  v1::QueryResponse response;
  const grpc::Status asked = stub_->Query(&asking, Request("SELECT $1::int", {Int(7)}), &response);
  if (!asked.ok()) complaints_.push_back("Query: " + asked.error_message());

  grpc::ClientContext checking;
  Prepare(checking, token_, kPatience);
  v1::HealthResponse health;
  const grpc::Status checked = stub_->Health(&checking, {}, &health);
  if (health.state() != v1::LIFECYCLE_STATE_HEALTHY) {
    complaints_.push_back("Health: " + checked.error_message() + health.ShortDebugString());
  }
}

}  // namespace pgkeel::test
