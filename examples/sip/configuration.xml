<?xml version="1.0" encoding="UTF-8"?>
<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">
  <Configuration ConfigScope="Full">
    <NonEmergencyLocationInformation>
      <ServingEcgi/>
      <GeographicalCoordinate/>
      <minimumIntervalLength>1</minimumIntervalLength>
      <anyExt><R_BearingAndSpeed/></anyExt>
    </NonEmergencyLocationInformation>
    <TriggeringCriteria>
      <PeriodicReport TriggerId="every-5s">5</PeriodicReport>
      <TravelledDistance TriggerId="every-200m">200</TravelledDistance>
      <GeographicalAreaChange/>
    </TriggeringCriteria>
  </Configuration>
</location-info>
