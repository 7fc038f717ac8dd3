<?xml version="1.0" encoding="UTF-8"?>
<!-- With no timer, a check decides when each report is made. -->
<location-info xmlns="urn:3gpp:ns:mcpttLocationInfo:1.0">
  <Configuration>
    <TriggeringCriteria>
      <TravelledDistance TriggerId="moved">20</TravelledDistance>
      <GeographicalAreaChange/>
    </TriggeringCriteria>
  </Configuration>
</location-info>
