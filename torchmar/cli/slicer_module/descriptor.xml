<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Filtering</category>
  <title>Metal Artifact Reduction (torchmar)</title>
  <description>Reduces the streaks that metal leaves in a CT volume. Research software, not a medical device. Bone beside dense metal can vanish, so look at the uncertainty, and keep the original.</description>
  <version>$version</version>
  <license>MIT</license>
  <contributor>torchmar</contributor>
  <parameters>
    <label>Input</label>
    <description>What to correct</description>
    <image type="scalar" fileExtensions=".nrrd">
      <name>volume</name>
      <label>CT volume</label>
      <channel>input</channel>
      <index>0</index>
      <description>In HU, as the scanner made it: not cropped or resampled.</description>
    </image>
    <image type="label" fileExtensions=".nrrd">
      <name>mask</name>
      <label>Metal mask (optional)</label>
      <channel>input</channel>
      <longflag>mask</longflag>
      <description>Your own label map of the metal, which is 0 elsewhere. Without one, the metal is found in the volume.</description>
    </image>
  </parameters>
  <parameters>
    <label>Output</label>
    <description>All on the grid of the CT volume</description>
    <image type="scalar" fileExtensions=".nrrd" reference="volume">
      <name>corrected</name>
      <label>Corrected volume</label>
      <channel>output</channel>
      <index>1</index>
      <description>The volume with less artifact.</description>
    </image>
    <image type="label" fileExtensions=".nrrd" reference="volume">
      <name>metal</name>
      <label>Metal (optional)</label>
      <channel>output</channel>
      <longflag>metal</longflag>
      <description>1 where there is metal, and 0 elsewhere.</description>
    </image>
    <image type="scalar" fileExtensions=".nrrd" reference="volume">
      <name>uncertainty</name>
      <label>Uncertainty (optional)</label>
      <channel>output</channel>
      <longflag>uncertainty</longflag>
      <description>The expected size of each voxel's error, in the units of the volume. Over 50 HU counts as uncertain.</description>
    </image>
    <string>
      <name>warnings</name>
      <label>Warnings</label>
      <channel>output</channel>
      <description>What to check in the last result.</description>
    </string>
  </parameters>
  <parameters advanced="true">
    <label>Advanced</label>
    <description>Rarely needed</description>
    <double>
      <name>threshold</name>
      <label>Metal threshold (HU)</label>
      <longflag>threshold</longflag>
      <description>Nothing darker is metal.</description>
      <default>$threshold</default>
      <constraints>
        <minimum>500</minimum>
        <maximum>30000</maximum>
        <step>100</step>
      </constraints>
    </double>
    <boolean>
      <name>uncalibrated</name>
      <label>Uncalibrated</label>
      <longflag>uncalibrated</longflag>
      <description>For a volume that is not in HU. The metal is found from the values, and they keep their units.</description>
      <default>false</default>
    </boolean>
    <string-enumeration>
      <name>device</name>
      <label>Device</label>
      <longflag>device</longflag>
      <description>auto takes a GPU that works, or else the CPU.</description>
      <default>auto</default>
      <element>auto</element>
      <element>cpu</element>
    </string-enumeration>
  </parameters>
</executable>
