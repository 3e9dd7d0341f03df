from pypsa_ocd import examples
from pypsa_ocd.inputs.readers.matpower import read_matpower as read_network
from pypsa_ocd.areas.partitioning import partition
from pypsa_ocd.inputs.bids import add_reserve_bids
