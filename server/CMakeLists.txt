find_package(PostgreSQL 14 REQUIRED)
find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)
find_package(OpenSSL REQUIRED)
find_package(ZLIB REQUIRED)

# From the bottom up. A folder uses only those before it.
add_library(pgkeel_server_libraries INTERFACE)
foreach(folder config runtime policy telemetry sql values postgres context pool monitor plan typing
    results exchange session notifications calls writes access front/ports front/postgres front/grpc)
  add_subdirectory(${folder})
endforeach()
target_link_libraries(pgkeel_server_libraries INTERFACE pgkeel_grpc pgkeel_postgres_port)

add_executable(pgkeel-server main.cc reloader.cc service.cc)
target_compile_definitions(pgkeel-server PRIVATE PGKEEL_VERSION="${PROJECT_VERSION}")
target_link_libraries(pgkeel-server PRIVATE pgkeel_server_libraries)
pgkeel_configure(pgkeel-server)
# Routes and reflection find the services' descriptors by name, so no symbol pulls them in.
set_property(TARGET pgkeel-server PROPERTY LINK_LIBRARY_OVERRIDE
  WHOLE_ARCHIVE,pgkeel_messages,pgkeel_grpc_messages)
