version: v2
lint:
  use:
    - STANDARD
    - COMMENTS
  except:
    # The service is named AntennaCoder.
    - SERVICE_SUFFIX
    # Track carries the messages of Optimize.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
