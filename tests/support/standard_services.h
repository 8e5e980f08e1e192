// gRPC's own services, called without their generated code.
#ifndef PGKEEL_TESTS_SUPPORT_STANDARD_SERVICES_H_
#define PGKEEL_TESTS_SUPPORT_STANDARD_SERVICES_H_

#include <grpcpp/grpcpp.h>

#include <memory>
#include <string>

#include "tests/support/server.h"

namespace pgkeel::test {

// grpc.health.v1.Health/Check.
bool IsServing(const std::shared_ptr<grpc::Channel>& channel, const std::string& service);
inline bool IsServing(const Server& server, const std::string& service) {
  return IsServing(server.channel(), service);
}

// grpc.health.v1.Health/Watch. Destruction cancels it.
class HealthWatch {
 public:
  HealthWatch(const std::shared_ptr<grpc::Channel>& channel, const std::string& service);
  ~HealthWatch();

  // The next status, such as "SERVING", or "ended".
  std::string Next();

 private:
  grpc::ClientContext context_;
  std::unique_ptr<grpc::ClientReader<grpc::ByteBuffer>> reader_;
};

// The encoded answer of the reflection service, in which names can be searched for.
std::string ListServices(const Server& server, const std::string& version = "v1alpha");
std::string FileContainingSymbol(const Server& server, const std::string& symbol,
                                 const std::string& version = "v1alpha");

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_STANDARD_SERVICES_H_
