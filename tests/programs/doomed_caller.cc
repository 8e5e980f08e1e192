// doomed-caller ADDRESS Session|CopyIn|CopyOut|Multiplex SQL [DATA]
// Begins one call, sends the data of its COPY without ending it, and waits to be killed.
// On Multiplex it begins the same call three times.
#include <grpcpp/grpcpp.h>
#include <unistd.h>

#include <string>
#include <vector>

#include "pgkeel/v1/database_service.grpc.pb.h"

int main(int argc, char** argv) {
  namespace v1 = pgkeel::v1;
  std::vector<std::string> arguments(argv, argv + argc);
  arguments.resize(5);
  const std::string& rpc = arguments[2];
  const std::string& sql = arguments[3];
  const std::string& data = arguments[4];
  const auto stub = v1::DatabaseService::NewStub(
      grpc::CreateChannel("ipv4:" + arguments[1], grpc::InsecureChannelCredentials()));
  grpc::ClientContext context;

  if (rpc == "Session") {
    const auto stream = stub->Session(&context);
    v1::SessionRequest request;
    request.set_script(sql);
    stream->Write(request);
    request.set_copy_data(data);
    if (!data.empty()) stream->Write(request);
    pause();
  } else if (rpc == "CopyIn") {
    v1::CopyInResponse response;
    const auto writer = stub->CopyIn(&context, &response);
    v1::CopyInRequest request;
    request.set_sql(sql);
    request.set_data(data);
    writer->Write(request);
    pause();
  } else if (rpc == "CopyOut") {
    v1::CopyOutRequest request;
    request.set_sql(sql);
    const auto reader = stub->CopyOut(&context, request);
    pause();
  } else if (rpc == "Multiplex") {
    const auto stream = stub->Multiplex(&context);
    v1::MultiplexRequest request;
    for (int id = 1; id <= 3; ++id) {
      v1::MultiplexCall& call = *request.add_calls();
      call.set_id(id);
      call.mutable_query()->mutable_statement()->set_sql(sql);
      call.mutable_query()->mutable_options()->mutable_timeout()->set_seconds(60);
    }
    stream->Write(request);
    pause();
  }
  return 2;
}
