<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>200</SourceToIsocenterDistance>
    <ProjectionOffsetY>-2</ProjectionOffsetY>
  <Projection>
    <GantryAngle>10</GantryAngle>
    <SourceToDetectorDistance>400</SourceToDetectorDistance>
    <SourceOffsetX>1.5</SourceOffsetX>
    <SourceOffsetY>-4</SourceOffsetY>
    <ProjectionOffsetX>3</ProjectionOffsetX>
    <InPlaneAngle>7</InPlaneAngle>
    <OutOfPlaneAngle>5</OutOfPlaneAngle>
    <Matrix>
        -391.984108740851   -48.4315038899306    63.2858430109012                 900
          41.652524463654   -395.333374065085   -44.5038263087604               -1200
        0.172987393925089 -0.0871557427476582   0.981060262190407                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>130</GantryAngle>
    <SourceToDetectorDistance>410</SourceToDetectorDistance>
    <SourceOffsetX>0</SourceOffsetX>
    <SourceOffsetY>2</SourceOffsetY>
    <ProjectionOffsetX>-6</ProjectionOffsetX>
    <InPlaneAngle>0</InPlaneAngle>
    <OutOfPlaneAngle>348</OutOfPlaneAngle>
    <Matrix>
         268.038747176035    1.24747014490656    310.305774729603               -1200
         68.2977522546396   -400.208869537589   -57.3086187271053                  20
        0.749304534092293   0.207911690817759  -0.628741158196306                -200
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>255</GantryAngle>
    <SourceToDetectorDistance>395</SourceToDetectorDistance>
    <SourceOffsetX>-3</SourceOffsetX>
    <SourceOffsetY>0</SourceOffsetY>
    <ProjectionOffsetX>0</ProjectionOffsetX>
    <InPlaneAngle>330</InPlaneAngle>
    <OutOfPlaneAngle>20</OutOfPlaneAngle>
    <Matrix>
         26.0125453041693    186.615353035194   -347.177270999051                -585
         162.313057974339   -322.134124419654   -160.975392825741                -400
       -0.907673371190369  -0.342020143325669  -0.243210346801694                -200
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
