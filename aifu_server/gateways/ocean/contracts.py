"""Declares the functions and events of Ocean's contracts that the gateway reads."""

from aifu_server.gateways.ocean.abi import Event, Function

GET_METADATA = Function("getMetaData", [], ["string", "string", "uint8", "bool"])
IS_DEPLOYED = Function("isDeployed", ["address"], ["bool"])
OWNER_OF = Function("ownerOf", ["uint256"], ["address"])
ERC721_LIST = Function("erc721List", ["address"], ["address"])
DECIMALS = Function("decimals", [], ["uint8"])

ORDER_STARTED = Event(
    "OrderStarted",
    "address indexed consumer",
    "address payer",
    "uint256 amount",
    "uint256 serviceIndex",
    "uint256 timestamp",
    "address indexed publishMarketAddress",
    "uint256 blockNumber",
)
ORDER_REUSED = Event("OrderReused", "bytes32 orderTxId", "address caller", "uint256 timestamp", "uint256 number")
PROVIDER_FEE = Event(
    "ProviderFee",
    "address indexed address",
    "address indexed token",
    "uint256 amount",
    "bytes data",
    "uint8 v",
    "bytes32 r",
    "bytes32 s",
    "uint256 validUntil",
)
_METADATA = (
    "address indexed sender",
    "uint8 state",
    "string decryptorUrl",
    "bytes flags",
    "bytes data",
    "bytes32 hash",
    "uint256 timestamp",
    "uint256 blockNumber",
)
METADATA_CREATED = Event("MetadataCreated", *_METADATA)
METADATA_UPDATED = Event("MetadataUpdated", *_METADATA)
